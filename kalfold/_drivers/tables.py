from .sources.tables import NO_GAPS, tabulate  # noqa: F401
