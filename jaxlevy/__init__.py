"""Differentiable simulation of Lévy-driven SDEs in JAX."""

from . import _moved, analysis, finance, plot
from ._backend import backend
from .calibration import losses
from .calibration.check_gradient import check_gradient
from .calibration.fit import Fit
from .calibration.information import standard_errors
from .calibration.likelihood import log_likelihood, residuals
from .calibration.loop import calibrate
from .estimation.estimate import Estimate
from .estimation.means import estimate
from .estimation.multilevel import AccuracyError, expectation
from .integrate.replay import euler
from .integrate.simulate import increments, simulate
from .integrate.solution import Solution
from .integrate.trackers import (
    AbstractTracker,
    Average,
    FirstPassage,
    Maximum,
    Minimum,
    SmoothPassage,
)
from .measures.atoms import Atoms
from .measures.base import AbstractMeasure, Sum
from .measures.branches import Branches
from .measures.density import AbstractDensity, Density
from .measures.meixner import Meixner
from .measures.merton import Merton
from .measures.nig import NIG
from .measures.stable import Stable, TruncatedStable
from .measures.tempered import CGMY, Kou, TemperedStable, VarianceGamma
from .noise.random.sobol import Sobol
from .noise.small_jumps import DropSmallJumps, GaussianSmallJumps
from .noise.tabulated import TabulatedIncrements
from .process import CommonFactors, Independent, LevyProcess
from .solvers.euler import AbstractSolver, Euler, JumpAdapted
from .terms.coefficients import Affine, Constant, Power, Spline, Surface
from .terms.equation import AbstractEquation, Drift, EquationSum
from .terms.jumps import Jumps
from .terms.neural import Neural
from .terms.sde import SDE, Diagonal
from .terms.square_root import CIR, Heston
from .terms.state import PerPath

_moved.keep_old_modules()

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
    "check_gradient",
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
