"""Filters whose model is functions, and the helpers for writing those."""
