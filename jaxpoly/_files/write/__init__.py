"""Samples as CSV, Parquet or NumPy files, which appear whole or not at all."""
