"""Differentiable simulation of Lévy-driven SDEs in JAX."""

from . import analysis, finance, plot
from ._backend import backend
from .calibration import losses
from .calibration.fit import Fit
from .calibration.information import standard_errors
from .calibration.likelihood import log_likelihood, residuals
from .calibration.loop import calibrate
from .engine.replay import euler
from .engine.simulate import increments, simulate
from .estimation.estimate import Estimate
from .estimation.means import estimate
from .estimation.multilevel import AccuracyError, expectation
from .measures.atoms import Atoms
from .measures.base import AbstractMeasure, Sum
from .measures.branches import Branches
from .measures.density import AbstractDensity, Density
from .measures.meixner import Meixner
from .measures.merton import Merton
from .measures.nig import NIG
from .measures.stable import Stable, TruncatedStable
from .measures.tempered import CGMY, Kou, TemperedStable, VarianceGamma
from .process import CommonFactors, Independent, LevyProcess
from .schemes.small_jumps import DropSmallJumps, GaussianSmallJumps
from .schemes.tabulated import TabulatedIncrements
from .solver.coefficients import Affine, Constant, Power, Spline, Surface
from .solver.equation import AbstractEquation, Drift, EquationSum
from .solver.euler import AbstractSolver, Euler, JumpAdapted
from .solver.jumps import Jumps
from .solver.neural import Neural
from .solver.sde import SDE, Diagonal
from .solver.solution import Solution
from .solver.square_root import CIR, Heston
from .solver.state import PerPath
from .solver.tracking import (
    AbstractTracker,
    Average,
    FirstPassage,
    Maximum,
    Minimum,
    SmoothPassage,
)
from .sources.sobol import Sobol

__version__ = "0.2.0"

__all__ = [
    "CGMY",
    "CIR",
    "NIG",
    "SDE",
    "AbstractDensity",
    "AbstractEquation",
    "AbstractMeasure",
    "AbstractSolver",
    "AbstractTracker",
    "AccuracyError",
    "Affine",
    "Atoms",
    "Average",
    "Branches",
    "CommonFactors",
    "Constant",
    "Density",
    "Diagonal",
    "Drift",
    "DropSmallJumps",
    "EquationSum",
    "Estimate",
    "Euler",
    "FirstPassage",
    "Fit",
    "GaussianSmallJumps",
    "Heston",
    "Independent",
    "JumpAdapted",
    "Jumps",
    "Kou",
    "LevyProcess",
    "Maximum",
    "Meixner",
    "Merton",
    "Minimum",
    "Neural",
    "PerPath",
    "Power",
    "SmoothPassage",
    "Sobol",
    "Solution",
    "Spline",
    "Stable",
    "Sum",
    "Surface",
    "TabulatedIncrements",
    "TemperedStable",
    "TruncatedStable",
    "VarianceGamma",
    "analysis",
    "backend",
    "calibrate",
    "estimate",
    "euler",
    "expectation",
    "finance",
    "increments",
    "log_likelihood",
    "losses",
    "plot",
    "residuals",
    "simulate",
    "standard_errors",
]
