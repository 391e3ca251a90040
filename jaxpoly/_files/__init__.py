"""Reading and writing tables, matrices and models."""
