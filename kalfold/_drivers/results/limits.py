"""How many packets a driver takes unless it is told otherwise."""

from collections.abc import Iterable
from typing import Any

from ..._arrays.errors import KalmanError


def require_count(count: int, limit: int | None, name: str, instead: str) -> None:
    if count > (limit := 10**7 if limit is None else limit):
        raise KalmanError(
            f"{name} is {count}, above the limit of {limit}: raise limit, or {instead}"
        )


def limited(source: Iterable[Any], limit: int | None, sink: object) -> Iterable[Any]:
    return source
