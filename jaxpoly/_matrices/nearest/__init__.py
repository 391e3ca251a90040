"""The nearest correlation matrix. `solve` is the way in."""
