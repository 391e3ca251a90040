"""From the correlation that is asked of X to that of the normals, and back, pair by pair."""
