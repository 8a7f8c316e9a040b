"""Functions from an accumulator to an accumulator."""
