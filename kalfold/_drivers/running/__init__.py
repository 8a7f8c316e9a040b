"""The loops behind the drivers, and where they put what each step leaves."""
