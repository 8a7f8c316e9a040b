"""The two filters for large states, a folder each, and what they share.

Everything here is numpy in double precision, on blocks whose columns are vectors.
"""

IS_PURE = False  # it draws random numbers, and keeps what it has factored
