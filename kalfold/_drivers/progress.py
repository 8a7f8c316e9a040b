from .running.progress import progress_bar  # noqa: F401
