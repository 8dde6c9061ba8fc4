"""Solvers: the state after an interval with no jump in it."""
