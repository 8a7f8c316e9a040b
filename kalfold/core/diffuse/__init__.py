"""The exact start from no knowledge at all, which every form shares."""

from .augmented import Diffuse as Diffuse  # pickles of format 1 look for it here
