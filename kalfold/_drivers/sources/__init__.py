"""Users' packets as the drivers take them: in columns, as tables of arrays, and as many series."""

from .columns import Columns, columns, constant_value, index_in_order, index_of, is_constant

__all__ = ["Columns", "columns", "constant_value", "index_in_order", "index_of", "is_constant"]
