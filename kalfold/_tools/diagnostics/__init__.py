"""Whether a filter's errors are what its model says they should be."""

from .verdicts import Diagnosis, diagnose, nees

__all__ = ["Diagnosis", "diagnose", "nees"]
