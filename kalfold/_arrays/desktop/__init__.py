"""Arrays on numpy, and whatever a desktop holds numbers in."""
