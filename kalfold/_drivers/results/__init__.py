"""The record of a run, and the ways out of it: data frames and printing."""

from .track import Track, Tracks

__all__ = ["Track", "Tracks"]
