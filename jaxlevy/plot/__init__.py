"""Plots on Matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the `Axes`.
"""

from ._fits import convergence, losses, quantiles, smiles
from ._measures import measure
from ._paths import fan, paths

__all__ = ["convergence", "fan", "losses", "measure", "paths", "quantiles", "smiles"]
