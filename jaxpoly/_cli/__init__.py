"""The command line. Only a command's own module imports JAX, so `--help` answers at once."""
