"""Models, fitting, diagnostics and the like, built on the drivers. Internal."""
