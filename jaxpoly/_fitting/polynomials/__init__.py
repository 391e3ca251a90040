"""Polynomials in a normal, fitted by L-moments or by percentiles."""
