"""The faster forms of `RLS` in plain JAX."""
