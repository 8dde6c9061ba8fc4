"""Schemes: from a driver to its increments on a grid."""
