"""Moved to sources.limits."""

from ..sources.limits import limited, require_count

__all__ = ["limited", "require_count"]
