from .packets import locate, snapshot  # noqa: F401
