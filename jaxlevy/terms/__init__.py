"""Equations as sums of terms, each with the noise that it needs and how it moves the state."""
