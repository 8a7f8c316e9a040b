"""What can be told of a program before it runs, and so need not be computed. Internal."""
