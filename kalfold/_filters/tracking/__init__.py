"""Filters round others, with a state of their own kind: tracks, a mixture or a history."""
