"""The faster form of `SlidingWindowRLS` in plain JAX."""
