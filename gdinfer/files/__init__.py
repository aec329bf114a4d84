"""Reading and writing tables. Nothing here needs JAX."""
