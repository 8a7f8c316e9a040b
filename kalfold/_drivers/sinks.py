from .running.sinks import Fields, Segments, Sink, Stack, Total  # noqa: F401
