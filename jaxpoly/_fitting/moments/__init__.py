"""Marginals with a stated mean, deviation, skewness and kurtosis."""
