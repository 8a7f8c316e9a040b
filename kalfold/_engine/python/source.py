"""The source of a function from a program's inputs to its outputs, or to None if a check fails.

    bind(parameters) -> function(*inputs) -> (*outputs)

What depends on parameters alone is computed by `bind`. Each *part* of the inputs has a memory:
while its bits repeat, what depends on it alone is not computed again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from ..analysis.settling import split
from ..straight.statements import ATOM, Written
from ..straight.terms import Lowered, Term, in_order, likely
from .dialects import Numbers
from .routines import indented


class Part(NamedTuple):
    """Some inputs, and any conditions on the others that count with them."""

    ports: Collection[int]
    flags: Sequence[Term] = ()


def settling_part(lowered: Lowered, slow: Collection[int], results: Iterable[int]) -> Part:
    """The part that holds the `slow` inputs, whose next values are the outputs in `results`."""
    settled = [term for output in results for term in lowered.outputs[output]]
    order, bits = in_order(settled), sum(1 << port for port in slow)
    fast = [term for term in order if not term.args and term.sources & ~bits]
    flags = split(order, attrgetter("args"), fast, settled)[1]
    return Part(slow, [flag for flag in flags if not flag.sources & bits])


def source(lowered: Lowered, dialect: type[Numbers], parts: Sequence[Part] = ()) -> str:
    conditions, results = lowered.conditions, lowered.results
    everything = in_order([*results, *conditions])
    waiting = list(everything)
    writer = _Writer(dialect, conditions, set(in_order(results)))

    def taken(chosen: Collection[Term]) -> tuple[list[Term], list[Term]]:
        """The chosen terms that are still to be written, and those that later blocks need."""
        block = [term for term in waiting if term in chosen]
        waiting[:] = [term for term in waiting if term not in chosen]
        later = {*results, *(arg for term in waiting for arg in term.args)}
        later.update(flag for part in parts for flag in part.flags)
        return block, [term for term in block if term in later and term.args]

    block, kept = taken({term for term in waiting if not term.sources})
    setup = [f"p{t.value} = parameters[{t.value}]" for t in block if t.op == "parameter"]
    setup += writer.block(block, kept, fail="return lambda *_: None")
    body = [line for port, terms in lowered.inputs.items() for line in dialect.reading(port, terms)]
    for number, part in enumerate(parts):
        body += writer.block(*taken(set(in_order(part.flags))))
        keyed = [t for port in part.ports for t in lowered.inputs[port] if t.sources]
        inside = {*keyed, *part.flags}
        key = writer.key([*dict.fromkeys(keyed), *part.flags])
        for term in everything:
            if term.sources and term.args and all(a in inside or not a.sources for a in term.args):
                inside.add(term)
        block, kept = taken(inside)
        names = "".join(f", t{term.number}" for term in kept)
        anew = [line for port in part.ports for line in dialect.keeping(port)]
        anew += [*writer.block(block, kept), f"memory{number} = key{names},"]
        setup.append(f"memory{number} = None,")
        body = [f"nonlocal memory{number}", *body, f"key, known = ({key}), memory{number}"]
        body += ["if key == known[0]:", f"    _{names}, = known", "else:", *indented(anew)]
    body += writer.block(waiting, [], results)
    body.append(f"return ({''.join(writer.last.output(o) + ', ' for o in lowered.outputs)})")
    inside_bind = [*setup, f"def function({', '.join(f'in{port}' for port in lowered.inputs)}):"]
    inside_bind += [*indented(body), "return function"]
    return "\n".join(["def bind(parameters):", *indented(inside_bind)])


class _Writer:
    """Writes one block after another. A block knows only the names that earlier ones kept."""

    def __init__(self, dialect: type[Numbers], conditions: list[Term], at_hand: set[Term]) -> None:
        self._dialect, self._conditions, self._at_hand = dialect, conditions, at_hand
        self._known: dict[Term, Written] = {}
        self.last = dialect([], {})

    def key(self, terms: list[Term]) -> str:
        self.block([], [], terms)
        return self.last.key(terms)

    def block(
        self,
        terms: list[Term],
        kept: list[Term],
        results: Sequence[Term] = (),
        fail: str = "return None",
    ) -> list[str]:
        """The statements that name the `kept` terms, and test the conditions among all `terms`."""
        among = set(terms)
        exact = [condition for condition in self._conditions if condition in among]
        cheap = likely(exact, self._at_hand) if exact else []
        if not all(term in among or term in self._known for term in cheap):
            cheap = exact
        wanted = [*kept, *results, *cheap]
        self.last = usual = self._dialect([*kept, *wanted], self._known)
        lines = usual.compute(wanted)
        self._known |= {term: (usual.text(term), ATOM) for term in kept}
        if cheap:
            failed = [fail]
            if cheap != exact:
                rare = self._dialect(exact, usual.written)
                failed = [*rare.compute(exact), f"if not ({rare.all_of(exact)}): {fail}"]
            lines += [f"if not ({usual.all_of(cheap)}):", *indented(failed)]
        return lines
