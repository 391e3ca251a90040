"""Families fitted to data by maximum likelihood."""
