"""Correlation matrices as such: reading, checking and factoring them. No marginal enters."""
