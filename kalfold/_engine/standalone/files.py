"""A listing as the text of a file, in either language."""

from . import c99, python
from .layout import Names as Names
from .layout import checked_name
from .routine import Listing as Listing
from .routine import Routine as Routine
from .routine import unrolled_routine as unrolled_routine


def source(listing: Listing, language: str) -> str:
    checked_name(listing.name, "name")
    return {"python": python, "c": c99}[language].source(listing)  # type: ignore[no-any-return]
