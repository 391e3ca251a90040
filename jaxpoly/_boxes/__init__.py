"""Boxes of variables: their probabilities, and exact draws inside them."""
