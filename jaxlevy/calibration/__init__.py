"""Fitting models: the Optax loop, constraints, losses and the likelihood."""
