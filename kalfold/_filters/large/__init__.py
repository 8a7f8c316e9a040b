"""The two filters for large states, a folder each, and what they share.

Everything here is numpy in double precision, on blocks whose columns are vectors.
"""
