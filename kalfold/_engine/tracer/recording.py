"""A trace in progress: its graph, the arm of each branch that it is in, and what it has learnt."""

from __future__ import annotations

import dis
import itertools
import os
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from ..._arrays.desktop.ownership import is_within
from ..._arrays.desktop.symbolic import Header
from ..._arrays.desktop.tree import Spec
from ..graph import BOOL, SWITCHES, Graph, Node, Shape, UntraceableError, needs, tracing
from .calls import Calls

Results = frozenset[tuple[Hashable, Spec]]
Site = tuple[CodeType, int]  # the line of a branch
_ENGINE = os.path.dirname(os.path.dirname(__file__)) + os.sep
MOST_PATHS = 64
MOST_TURNS = 6  # of a loop that runs for as long as a value says
# The operations that one with a `break` may add up to. Each way out is traced from the start, so
# this many take about a second.
_LONGEST_LOOP = 100
earned_turns: dict[Site, int] = {}  # for the loops that have often needed more
_SUBSCRIPT = list(dis.get_instructions(lambda items, place: items[place]))[-2]  # in this Python
# For each operation at which Python can raise, a harmless value for the arguments that cause it.
_HARMLESS: dict[str, dict[int, float]] = {
    **{op: {0: 0.5} for op in "sqrt log log2 log10 log1p arcsin arccos arctanh".split()},
    **{op: {0: 0.5} for op in "exp expm1 sinh cosh".split()},
    "arccosh": {0: 2},
    "divide": {1: 1},
    "fmod": {1: 1},
    "power": {0: 1},
    "arctan2": {1: 1},
}


class Again(BaseException):
    """Start the trace afresh, because its `Hints` have changed."""


class PlainPathError(Exception):
    """The plain step must take this path: it prints, or goes round more often than is compiled."""


class Hints:
    """How to treat what a function reads from its surroundings, and the functions themselves."""

    def __init__(self, results: Results, loose: Set[Hashable] = frozenset()) -> None:
        self.results = dict(results)  # what the calls left to Python have been seen to give
        self.loose = loose  # constants that have been seen to change
        self.pinned: set[Hashable] = set()  # reads that must be constants
        self.opaque: dict[Hashable, str] = {}  # calls left to Python, and why
        self.loops: dict[Site, int] = {}  # branches that end a loop, and the turns to compile
        self.mutable: set[type] = set()  # classes whose new instances are written to


class Path:
    """One way through a function. It makes the `forced` choices, and after them always says yes."""

    def __init__(self, forced: tuple[bool, ...], outer: Path | None) -> None:
        self.forced, self.outer = forced, outer
        # Whether the values lead here; None if they all do.
        self.active: Node | None = outer.active if outer else None
        self.choices: dict[Node, bool] = {}
        self.sites: Counter[Site] = Counter()  # how often each branch was met
        self.firsts: dict[Site, Node] = {}  # and its first condition
        self.long: dict[Site, int] = {}  # the turn at which a branch's loop grew too long
        self.guess: Node | None = None  # its last choice of a place in a list


class Recording(Graph):
    def __init__(self, hints: Hints, single: bool, stands_alone: bool) -> None:
        super().__init__()
        self.hints = hints
        self.single = single  # for a machine with no doubles: whatever would be one is a float32
        self.stands_alone = stands_alone  # whether no plain step is there to take a rare case
        self.is_across = False  # whether it will run on many columns at once, and so may `call`
        self.switches: set[Node] = set()  # the user's operations that are not smooth
        self.is_smooth = False  # whether what is being recorded is smooth as a whole
        self.path: Path | None = None
        self.reads: dict[Node, Hashable] = {}  # the inputs that come from the surroundings
        self.arrays = 0  # how many have been made
        self.writes: list[tuple[Any, tuple[Node, ...]]] = []  # an array, and what it held before
        self.runs = 0  # of functions that branch
        self.cut: dict[Site, int] = {}  # the loops that it leaves off, after so many turns
        self.made_text = False
        self.detours = 0  # places where a check may fail though Python has a value
        self.handles = False  # whether it has met a function with an `except`
        self.calls = Calls()
        self.headers: list[Header] = []  # of the arrays that have names

    @property
    def active(self) -> Node | None:
        return self.path.active if self.path else None

    def refuse(self, reason: str, where: str = "") -> NoReturn:
        super().refuse(f"{where}: {reason}" if where else located(reason, _frames(sys._getframe())))

    def leave(self, reason: str) -> NoReturn:
        """Leave this arm of a branch to the plain step; or else refuse.

        Only for an effect that nothing can read back, since many series run side by side.
        """
        if self.active is None or self.stands_alone:
            self.refuse(reason)
        self.detours += 1
        raise PlainPathError(located(reason, _frames(sys._getframe())))

    def pin(self, nodes: Iterable[Node], otherwise: str, where: str = "") -> NoReturn:
        """Trace again with these as constants, if they depend on the surroundings alone."""
        sources = _sources(nodes)
        if not sources or not sources <= self.reads.keys():
            self.refuse(otherwise, where)
        self.hints.pinned.update(self.reads[node] for node in sources)
        raise Again

    def is_unchanging(self, nodes: Iterable[Node]) -> bool:
        """Whether they depend only on surroundings that have not been seen to keep changing."""
        return all(
            n in self.reads and self.reads[n] not in self.hints.loose for n in _sources(nodes)
        )

    def decide(self, condition: Node) -> bool:
        """Which arm of a branch this path takes."""
        path = earlier = self.path
        while earlier is not None:
            if condition in earlier.choices:
                return earlier.choices[condition]
            earlier = earlier.outer
        if path is None:
            self.pin([condition], "its branches give results of different kinds")
        if condition.in_sweep or len(path.choices) >= MOST_PATHS:
            self.too_many(path, condition)
        site = next(((f.f_code, line) for f, line in _frames(sys._getframe()) if is_users(f)), None)
        if site:
            self._count_turn(path, site, condition)
        made = len(path.choices)
        choice = path.choices[condition] = made >= len(path.forced) or path.forced[made]
        path.active = self.both(path.active, self.holds(condition, choice))
        return choice

    def _count_turn(self, path: Path, site: Site, condition: Node) -> None:
        turns, first = path.sites[site], path.firsts.setdefault(site, condition)
        path.sites[site] += 1
        if turns > self.hints.loops.get(site, turns):
            self.cut[site] = turns - 1
            raise PlainPathError(f"it goes round a loop over {turns - 1} times")
        is_open = turns >= MOST_TURNS and not (site in path.long or site in self.hints.loops)
        if is_open and sum(n.number > first.number for n in ancestors([condition])) > _LONGEST_LOOP:
            path.long[site] = turns

    def limit_loops(self, paths: Sequence[Path]) -> None:
        """Trace again, with a limit on a long loop that these paths leave at different turns."""
        for site, turns in (paths[-1].long | paths[0].long).items():
            if len({path.sites[site] for path in paths} - {0}) > 1 and not self.stands_alone:
                self.hints.loops[site] = turns
                raise Again

    def too_many(self, path: Path, condition: Node) -> NoReturn:
        """Trace again, with a limit on the loop that made so many paths, if one did."""
        site, count = next(iter(path.sites.most_common(1)), (None, 0))
        if site and count > MOST_PATHS // 4 and not (site in self.hints.loops or path.guess):
            self.hints.loops[site] = MOST_TURNS
            raise Again
        where = f"{site[0].co_filename}, line {site[1]}" if site else ""
        self.pin([condition], f"it has over {MOST_PATHS} ways through its branches", where)

    def place_in_list(self, place: Node) -> int:
        """A path for each place in turn, until `explore` sees that the list has ended."""
        for guess in itertools.count():
            matches = self.apply("equal", place, self.const(guess, place.dtype))
            if self.path:
                self.path.guess = matches
            if self.decide(matches):
                break
        return guess

    def holds(self, condition: Node, choice: bool) -> Node:
        return condition if choice else self.apply("logical_not", condition)

    def both(self, first: Node | None, second: Node) -> Node:
        return second if first is None else self.apply("logical_and", first, second)

    def apply(self, op: str, *args: Node) -> Node:
        """Every arm is computed, so one that is not taken is given operands that cannot fail."""
        active, operands = self.active, list(args)
        for place, value in _HARMLESS.get(op, {}).items():
            if active is not None and args[place].op != "const":
                harmless = self.const(value, args[place].dtype)
                operands[place] = super().apply("where", active, args[place], harmless)
        return super().apply(op, *operands)

    def make(
        self, op: str, args: Sequence[Node], shape: Shape, dtype: str, attribute: Any = None
    ) -> Node:
        node = super().make(op, args, shape, dtype, attribute)
        if not (self.trusted or self.is_smooth) and _can_switch(node) and _is_asked_by_user():
            self.switches.add(node)
        return node

    def require(self, condition: Node, message: str) -> None:
        """A check counts only in the arm that is taken."""
        active = self.active
        if active is not None and not (condition.op == "const" and condition.attribute.all()):
            condition = self.apply("logical_or", condition, self.holds(active, False))
        super().require(self.cast(condition, BOOL), message)


def current() -> Recording:
    graph = tracing.get()
    if not isinstance(graph, Recording):
        raise UntraceableError("a traced value was used after its trace had ended")
    return graph


def stands_alone() -> bool:
    """Whether the step is being written to a file, which can leave no rare case to Python."""
    return isinstance(graph := tracing.get(), Recording) and graph.stands_alone


def calls_python() -> bool:
    """Whether the step is being compiled round a function that runs in Python, and so must make
    no call that the plain step would not."""
    return isinstance(graph := tracing.get(), Recording) and bool(graph.hints.opaque)


@contextmanager
def trust(trusted: bool = True) -> Iterator[None]:
    """Mark the code inside as one that checks for NaN and infinity itself."""
    graph = current()
    before, graph.trusted = graph.trusted, trusted
    try:
        yield
    finally:
        graph.trusted = before


@contextmanager
def smooth() -> Iterator[None]:
    """Mark the code inside as smooth, whatever it chooses between on the way, as pivoting is."""
    graph = current()
    before, graph.is_smooth = graph.is_smooth, True
    try:
        yield
    finally:
        graph.is_smooth = before


def _can_switch(node: Node) -> bool:
    """A test for NaN or infinity cannot, nor can a power of 1 or more."""
    op, args = node.op, node.args
    if op == "reduce":
        return node.attribute in ("minimum", "maximum")
    if op not in SWITCHES or (op == "not_equal" and args[0] is args[1]):
        return False
    if op == "power" and args[1].op == "const":
        return bool((args[1].attribute < 1).any())
    limits = [arg.attribute for arg in args if arg.op == "const" and arg.dtype != BOOL]
    return all((abs(limit) < np.finfo(limit.dtype).max).any() for limit in limits)


def _is_asked_by_user() -> bool:
    """Rather than by a function of kalfold's that the user's code has called."""
    for frame, _ in _frames(sys._getframe()):
        scope = frame.f_globals
        if is_users(frame) or "CALLS_USERS" in scope:
            return True
        if is_within(scope) and not is_within(scope, _ENGINE):
            return False
    return False


def ancestors(nodes: Iterable[Node]) -> list[Node]:
    """The nodes and all that they depend on, in an order to compute them."""
    found, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(needs(node))
    return sorted(found, key=lambda node: node.number)


def _sources(nodes: Iterable[Node]) -> set[Node]:
    return {n for n in ancestors(nodes) if n.op in ("input", "carried", "counter", "unknown")}


def _frames(frame: FrameType | None) -> Iterator[tuple[FrameType, int]]:
    while frame is not None:
        yield frame, frame.f_lineno
        frame = frame.f_back


def is_users(frame: FrameType) -> bool:
    """Whether the frame runs among stand-ins."""
    return type(frame.f_globals) is not dict


def is_subscript(frame: FrameType) -> bool:
    """Whether a user's code is reading `items[place]`."""
    opcode, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    return is_users(frame) and opcode == _SUBSCRIPT.opcode and _SUBSCRIPT.arg in (None, argument)


def located(reason: str, frames: Iterable[tuple[FrameType, int]]) -> str:
    """The reason, after the file and line of the first frame that runs among stand-ins."""
    for frame, line in frames:
        if is_users(frame):
            return f"{frame.f_code.co_filename}, line {line}: {reason}"
    return reason
