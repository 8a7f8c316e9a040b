"""The straight line that stands in for a function, and the rules that integrate one."""
