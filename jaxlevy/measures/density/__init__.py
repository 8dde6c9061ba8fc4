"""Measures that are given by nothing but their density, and the search for its features."""

from .measure import AbstractDensity, Density

__all__ = ["AbstractDensity", "Density"]
