"""Track has moved."""

from .results import Track as Track
