"""Random vectors with the marginals and the correlation matrix that you ask for."""
