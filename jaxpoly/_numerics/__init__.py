"""Numerical tools that know nothing of distributions."""
