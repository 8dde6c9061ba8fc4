"""The equation, its coefficients, and the scan that solves it."""
