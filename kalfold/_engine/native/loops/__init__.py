"""Programs too large to unroll: each operation is a vector loop over scratch memory. Internal."""
