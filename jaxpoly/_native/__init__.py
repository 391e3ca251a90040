"""The optional C++ kernel, which gives on a CPU, sooner, the numbers that plain JAX defines."""
