"""How things are pickled, and how the pickles of earlier releases open. Internal."""
