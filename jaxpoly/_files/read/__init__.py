"""Tables of data and correlation matrices, from text files, workbooks and Parquet."""
