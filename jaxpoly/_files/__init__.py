"""Reading tables and matrices, and writing samples. Nothing here imports JAX."""
