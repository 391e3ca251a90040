"""How independent normals become correlated scores: one file for each way."""
