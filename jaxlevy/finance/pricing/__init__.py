"""Contracts, and their prices by simulation and by Fourier integrals."""

# Released pickles name these here.
from .monte_carlo import Greeks, greeks, price

__all__ = ["Greeks", "greeks", "price"]
