"""Exact derivatives of what has been traced. Internal."""
