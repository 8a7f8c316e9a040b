"""A linear model's matrices, its prior and its packets, each in one order of their names."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import KalmanError
from .frames import library
from .names import are_named_rows, by_name, names_of, square_by_name
from .symbolic import Names, Symbolic, symbol_in

_BARE = {type(None), int, float, list, np.ndarray}  # which need no closer look


def matched_model(*matrices: Any) -> tuple[tuple[Any, ...], dict[str, Names]]:
    """Phi, Xi, A, Z, Gamma and offset in the order of A's names, and what the filter keeps."""
    Phi, Xi, A, Z, Gamma, offset = matrices
    # A prior with names is never traced, so a trace need not depend on those of the states.
    states = () if isinstance(A, Symbolic) else names_of(A)
    sensors = names_of(A, 0) if _is_matrix(A) else ()
    inputs: Names = ()
    if not _BARE.issuperset(map(type, matrices)) and any(map(_has_labels, matrices)):
        states = states or names_of(Phi) or names_of(Xi)
        sensors, inputs = sensors or names_of(Z), names_of(Gamma) if _is_matrix(Gamma) else ()
        Phi, Xi = square_by_name(Phi, states, "Phi"), square_by_name(Xi, states, "Xi")
        Z, offset = square_by_name(Z, sensors, "Z"), square_by_name(offset, sensors, "offset")
        Gamma = by_name(Gamma, states, "Gamma", 0)
    if not (states or sensors or inputs):
        return matrices, {}
    names = {"sensors": sensors, "inputs": inputs, "_states": states}
    return (Phi, Xi, A, Z, Gamma, offset), {key: some for key, some in names.items() if some}


def _has_labels(value: object) -> bool:
    return library(value) is not None or type(value) is dict


def _is_matrix(value: object) -> bool:
    return len(getattr(value, "shape", ())) == 2


def prior_names(prior: Any) -> Names:
    """The names on x, or else on P."""
    prior = getattr(prior, "prior", prior)  # as `at_first_reading` holds it
    if not isinstance(prior, (tuple, list)) or len(prior) != 2:
        return ()
    x, P = prior
    if not (_has_labels(x) or _has_labels(P)):
        return ()
    return names_of(x, 0 if _is_matrix(x) else -1) or names_of(P)


def matched_prior(x: object, P: object, states: Names) -> tuple[object, object]:
    """In the order of the model's states; or, if those are other names, of x."""
    if not (own := prior_names((x, P))):
        return x, P
    if any(symbol_in(list(part.values())) is not None for part in (x, P) if type(part) is dict):
        raise TypeError("a prior with names is matched in plain Python")
    wanted = own if set(own).isdisjoint(states) else states
    return square_by_name(x, wanted, "x"), square_by_name(P, wanted, "P")


def require_one_order(prior: object, fields: Any) -> None:
    """A filter that has no names cannot say whether x follows the prior or the packet's A."""
    if (own := prior_names(prior)) and isinstance(fields, tuple) and len(fields) > 1:
        found = names_of(fields[-2])
        if found != own and sorted(found) == sorted(own):
            raise KalmanError(
                f"the prior is for {', '.join(own)}, but the packets have {', '.join(found)}, so "
                "the order of x is in doubt: put both in one order"
            )


def paired(packet: Any) -> Any:
    """A packet that ends in a frame A and its z, with z in the order of A's rows."""
    A = packet[-2] if type(packet) is tuple and len(packet) > 1 else None
    if type(A) not in _BARE and library(A) and _is_matrix(A):
        return (*packet[:-1], by_name(packet[-1], names_of(A, 0), "z"))
    return packet


def kept_names(step: object, of: str = "sensors") -> Names:
    """The names of z's entries or of u's, in a filter with a fixed model, inside any wrappers."""
    inner = getattr(step, "step", None)
    return getattr(step, of, ()) if inner is None else kept_names(inner, of)


def by_sensor(step: object, readings: object) -> object:
    """Several readings (M, b), with their entries in the order of the filter's sensors."""
    has_names = names_of(readings) or are_named_rows(readings)
    return by_name(readings, kept_names(step), "z") if has_names else readings
