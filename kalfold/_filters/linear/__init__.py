"""Filters whose model is matrices: given once, in each packet, or as one regression."""

# These take a board the most heap to parse, so they go first.
from ...core import covariance  # noqa: F401
from .. import filter  # noqa: F401
