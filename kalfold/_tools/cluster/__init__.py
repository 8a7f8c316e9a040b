"""Drivers for data that Dask has partitioned."""

from .drivers import fold_partitions, scan_partitions

__all__ = ["fold_partitions", "scan_partitions"]
