"""The random vector, which joins marginals, correlation and sampling."""
