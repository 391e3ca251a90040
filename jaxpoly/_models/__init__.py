"""Random vectors in files: the JSON that `save` writes, and the TOML models that people write."""
