"""Marginals and correlations of raw data, with no family assumed."""
