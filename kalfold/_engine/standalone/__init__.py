"""Small programs as source files that depend on nothing: Python for boards, and C99. Internal."""
