"""Samples as CSV, workbooks, Parquet or NumPy files, which appear whole or not at all."""
