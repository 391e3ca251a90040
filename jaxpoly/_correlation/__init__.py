"""The map between correlations of X and of Z, and valid correlation matrices."""
