"""Numerical and validation tools that every other part shares. Not public."""
