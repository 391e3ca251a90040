"""Marginals, and how to get them from the distributions that users bring."""
