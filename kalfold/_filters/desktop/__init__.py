"""What only a desktop asks of a filter: to compile it, drive it, replay it and show it."""
