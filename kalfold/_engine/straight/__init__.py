"""Programs as straight-line code, and its text in any language. Internal."""
