"""The likelihood that a search maximises, as any filter gives it. No gate acts in it.

After a diffuse start it is the marginal one of Francke, Koopman and de Vos (2010), which does not
change with the scale of the unknown states: the diffuse one, plus half the log-determinant of `XᴴX`
for the design X of the regression on those states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, adjoint, xp
from ..._arrays.desktop.frames import library
from ..._arrays.desktop.input import DOUBLE, SINGLE, kind
from ..._drivers import views
from ..._drivers.sources.each import Each
from ..._filters.desktop.augmented import halves, ungated
from ..._filters.filter import Filter
from ..._filters.kalman import Layout
from ..._filters.linear.packets import kalman_dynamic
from ..._filters.priors import checked_state
from ..._filters.priors.first_reading import AtFirstReading
from ...core.diffuse.augmented import Diffuse
from ...core.state import State

if TYPE_CHECKING:
    from ..._filters.filter import Prior


def innermost(step: Filter, packet: object) -> tuple[Filter, object]:
    """The filter that the packet selects, out of all wrappers, and the packet as it takes it."""
    step, packet = step._select(packet)
    while step is not step._innermost():
        step, packet = step._innermost()._select(packet)
    return step, packet


def density(step: Filter, _: None, state: State, packet: object) -> tuple[State, Array]:
    step, packet = ungated(step, packet)
    state, terms = views.likelihood(step, None, state, packet)
    return state, np.sum(terms) if np.ndim(terms) else terms  # `batched` has one for each filter


def summary(step: Filter, _: None, state: State, packet: object) -> tuple[State, Array]:
    """The view of the log-density, the count of readings in it, and whether a gate was left out."""
    step, packet = step._select(packet)
    taken = (inner := step._ungated())._advance(state, packet)
    own = views.report(taken, ("log_likelihoods",))["log_likelihoods"]
    found = [np.sum(own), np.sum(taken.innovation.weigh()[1]), inner is not step]
    return taken.state, xp.numbers(found, "the summary")


def design(step: Filter, _: None, state: State, packet: object) -> tuple[State, Array]:
    """The view of the term for X. Its prior must be `only_unknown`.

    If the model has no Xi, and reads 0 with Z = 1, its D multiply up to `det XᴴX`.
    """
    inner, packet = innermost(step, packet)  # whatever is round the model leaves its design alone
    if not inner._is_linear:
        return state, np.zeros(())
    motion, line = halves(inner, packet, np.zeros(len(state.x), state.x.dtype))
    A, zeros = ([], []) if line is None else (line.A, np.where(np.isnan(line.z), np.nan, 0.0))
    taken = kalman_dynamic(1)._advance(state, (0, motion.Phi, None, None, A, zeros))
    return taken.state, taken.innovation.weigh()[2] * (1 if xp.is_complex(taken.state.x) else 0.5)


def is_fixed(step: object) -> bool:
    """Whether it is one filter, with one Phi and A for all packets."""
    return isinstance(step, Filter) and step._is_fixed


def unknowns(prior: object) -> int:
    """How many directions the prior, or all the priors, know nothing of."""
    if isinstance(prior, Each):
        return sum(map(unknowns, prior))
    state = prior.prior if isinstance(prior, AtFirstReading) else prior
    return int(state._split()[2].any(0).sum()) if isinstance(state, Diffuse) else 0


def _changed(change: Callable[[Prior], Prior], prior: Any) -> object:
    if isinstance(prior, Each):
        changed = [_changed(change, one) for one in prior]
        return Each(len(changed), changed.__getitem__, prior._keys)
    if isinstance(prior, AtFirstReading):
        return AtFirstReading(change(prior.prior))
    return change(prior)


def only_unknown(prior: object) -> object:
    """The prior with no mean and no finite variance."""

    def stripped(one: Prior) -> Prior:
        state = checked_state(one)._recast()
        if not isinstance(state, Diffuse):
            return state.x * 0, 0
        x, P, U = state._split()
        return Diffuse(x * 0, P * 0, adjoint(U))

    return _changed(stripped, prior)


def doubled(prior: object) -> object:
    """The prior in double precision, since differences of likelihoods need every digit."""

    def wider(one: Prior) -> Prior:
        if isinstance(one, State):
            single = one._parts and kind(one._vector()) & SINGLE
            return Layout(one, DOUBLE).outward(one) if single else one
        if isinstance(one, (tuple, list)) and kind(one) & SINGLE:
            return tuple(
                part.astype(float)
                if library(part) == "pandas"
                else xp.numbers(part, "the prior", float)
                for part in one
            )
        return one

    return _changed(wider, prior)
