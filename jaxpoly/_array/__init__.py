"""`RandomArray`, the one model: normals, a dependence, marginals, and every method on them."""
