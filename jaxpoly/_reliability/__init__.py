"""Failure probabilities, worked out in the space of the independent normals."""
