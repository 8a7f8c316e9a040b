"""Tell kalfold's code from the user's, by the file that it was loaded from. Any name can be had."""

from __future__ import annotations

import os
import sys
from types import FunctionType
from typing import Any

IS_PURE = False
Scope = dict[str, Any]  # the globals of a module
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


def is_within(scope: Scope, folder: str = _PACKAGE) -> bool:
    return type(file := dict.get(scope, "__file__")) is str and file.startswith(folder)


def own_scope(thing: Any) -> Scope | None:
    """That in which one of kalfold's classes or functions stands. A closure stands in none."""
    if type(thing) is FunctionType:
        return thing.__globals__ if not thing.__closure__ and is_within(thing.__globals__) else None
    if not issubclass(type(thing), type):
        return None
    # The `__module__` of a public class does not say where it stands, but its methods do.
    scopes = [member.__globals__ for member in vars(thing).values() if type(member) is FunctionType]
    scopes.append(getattr(sys.modules.get(str(thing.__module__)), "__dict__", {}))
    return next((s for s in scopes if is_within(s) and s.get(thing.__name__) is thing), None)


def is_own(thing: object) -> bool:
    """Whether a trace may run a function or class as it is.

    A module or package of kalfold's that keeps nothing and draws no random numbers says so, with
    `IS_PURE`.
    """
    scope = own_scope(thing)
    while scope is not None and "IS_PURE" not in scope:
        parent = sys.modules.get(scope["__name__"].rpartition(".")[0])
        scope = vars(parent) if parent else None
    return scope is not None and scope["IS_PURE"] is True
