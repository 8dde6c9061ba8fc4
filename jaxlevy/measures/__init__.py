"""Lévy measures: one file a family, and the quadrature and the inversion that they share."""
