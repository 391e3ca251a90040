"""Reading SciPy's distributions into tables, in NumPy."""
