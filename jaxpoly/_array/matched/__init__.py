"""Small designs: a Latin hypercube whose own correlation is the target."""
