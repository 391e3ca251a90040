"""Marginals: maps from a standard normal, and the tables that hold them."""
