"""Choose how a step runs, a packet at a time or over a table of them. Internal."""
