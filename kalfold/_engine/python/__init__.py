"""Programs as Python source. Internal."""
