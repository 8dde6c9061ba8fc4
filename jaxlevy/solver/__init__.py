"""Equations, and one step of one path."""
