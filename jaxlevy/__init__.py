"""Differentiable simulation of Lévy-driven SDEs in JAX."""

from .measures.atoms import Atoms
from .measures.base import AbstractMeasure, Sum
from .measures.meixner import Meixner
from .measures.merton import Merton
from .measures.nig import NIG
from .measures.stable import Stable, TruncatedStable
from .measures.tempered import CGMY, Kou, TemperedStable, VarianceGamma
from .process import CommonFactors, Independent, LevyProcess
from .schemes.small_jumps import DropSmallJumps, GaussianSmallJumps
from .solver.coefficients import Affine, Constant, Neural, Power, Spline, Surface
from .solver.sde import SDE
from .solver.simulate import euler, increments, simulate
from .solver.solution import Solution
from .solver.tracking import (
    AbstractTracker,
    Average,
    FirstPassage,
    Maximum,
    Minimum,
    SmoothPassage,
)

__all__ = [
    "CGMY",
    "NIG",
    "SDE",
    "AbstractMeasure",
    "AbstractTracker",
    "Affine",
    "Atoms",
    "Average",
    "CommonFactors",
    "Constant",
    "DropSmallJumps",
    "FirstPassage",
    "GaussianSmallJumps",
    "Independent",
    "Kou",
    "LevyProcess",
    "Maximum",
    "Meixner",
    "Merton",
    "Minimum",
    "Neural",
    "Power",
    "SmoothPassage",
    "Solution",
    "Spline",
    "Stable",
    "Sum",
    "Surface",
    "TemperedStable",
    "TruncatedStable",
    "VarianceGamma",
    "euler",
    "increments",
    "simulate",
]
