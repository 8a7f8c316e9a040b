"""Choose what to turn a program into, and bind that code to arguments or arrays. Internal."""
