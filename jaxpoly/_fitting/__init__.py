"""Marginals fitted to moments, quantiles and data."""
