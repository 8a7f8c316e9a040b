"""The public constructors: they check input once at the edge, and pick how to run. Internal."""
