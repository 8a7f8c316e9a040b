"""Drivers feed packets to an accumulator, and collect what is wanted of it. Internal."""
