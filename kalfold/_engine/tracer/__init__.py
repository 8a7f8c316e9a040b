"""Stand-ins for numpy arrays that record what is done to them. Internal."""
