"""Choosing hyperparameters: the evidence, the optimizers and forgetting policies."""
