"""The step back, from a later smoothed state to an earlier one."""
