"""Cut a program in two, so that the work which all series have in common is done once."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays.desktop.tree import Leaf
from ..graph import Node, needs
from ..program import Port, Program


class Cut(NamedTuple):
    """`common` runs for one series, then `each` for all of them.

    Both take the whole program's inputs. `common` gives the outputs listed in `shared`, then
    what `each` needs from it, which `each` takes as further inputs. `each` gives the others.
    """

    common: Program
    each: Program
    shared: list[int]
    own: list[int]


def _dependants(program: Program, inputs: Collection[int]) -> set[Node]:
    found = {part for index in inputs for part in program.inputs[index].parts}
    for node in program.nodes:
        if not found.isdisjoint(needs(node)):
            found.add(node)
    return found


def cut(
    program: Program,
    differing: Collection[int],
    fixed: Collection[int],
    carried: Sequence[tuple[int, int]],
) -> Cut | None:
    """The two halves, given which inputs differ by series; None if no state stays common."""
    differing = set(differing)
    while True:
        own_nodes = _dependants(program, differing)
        own = [i for i, port in enumerate(program.outputs) if not own_nodes.isdisjoint(port.parts)]
        grown = differing | {index for index, output in carried if output in own}
        if grown == differing:
            break
        differing = grown
    own = sorted({*own, *[output for index, output in carried if index in differing]})
    shared = [index for index in range(len(program.outputs)) if index not in own]
    if not any(output in shared for _, output in carried):
        return None

    own_checks = [check for check in program.checks if check.condition in own_nodes]
    wanted = [arg for node in program.nodes if node in own_nodes for arg in needs(node)]
    wanted += [part for index in own for part in program.outputs[index].parts]
    moving = _dependants(program, set(range(len(program.inputs))) - set(fixed))
    streamed = set(range(len(program.inputs))) - {index for index, _ in carried}
    at_hand = own_nodes | {part for index in streamed for part in program.inputs[index].parts}
    passed: dict[Node, None] = {}
    while wanted:
        node = wanted.pop()
        if node in moving and node not in at_hand:
            if node.op == "gather":  # rearranging is free, and a broadcast would be large to pass
                wanted.extend(node.args)
            else:
                passed[node] = None
    ports = [Port(Leaf(np.ndarray, node.shape, np.dtype(node.dtype)), (node,)) for node in passed]
    common_checks = [check for check in program.checks if check.condition not in own_nodes]
    return Cut(
        Program(program.inputs, [program.outputs[i] for i in shared] + ports, common_checks),
        Program(program.inputs + ports, [program.outputs[i] for i in own], own_checks),
        shared,
        own,
    )
