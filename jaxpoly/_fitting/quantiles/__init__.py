"""Marginals through stated quantiles."""
