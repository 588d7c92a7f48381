"""What compiled code needs: the Numba decorators, their cache, and a vector type."""
