"""The mathematics of the filters for large states, which never form an n by n array.

Everything here is numpy in double precision, on blocks whose columns are vectors.
"""
