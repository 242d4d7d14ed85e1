"""What only a GPU or a TPU can show, in a few minutes. It needs jax, optax, NumPy and SciPy."""
