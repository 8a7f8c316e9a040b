"""Users' packets as the drivers take them: in columns, as tables of arrays, and as many series."""

from .columns import Columns, checked_labels, columns, constant_value, index_of, is_constant

__all__ = ["Columns", "checked_labels", "columns", "constant_value", "index_of", "is_constant"]
