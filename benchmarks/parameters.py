"""The numbers and the σ of each benchmark, which both sides read. Time runs from 0 to 1."""

from typing import NamedTuple

import numpy as np

PATHS, STEPS = 32_768, 256
START = 1.0


def sigma(t, x):
    return 0.5 + 0.5 / (1 + x * x)


def drift(t, x):
    return 0.5 * (1 - x)


class JumpDiffusion(NamedTuple):
    """Merton's jumps and a Brownian motion."""

    rate: float
    mean: float
    std: float
    volatility: float


class Variance(NamedTuple):
    """Heston's variance, which starts at its mean."""

    speed: float
    mean: float
    volatility: float
    correlation: float


MERTON = JumpDiffusion(5.0, -0.1, 0.15, 0.2)


def assets(count):
    """Drivers that all differ, so that neither side can treat them as one."""
    scales = np.linspace(0.5, 1.5, count).tolist()
    return tuple(JumpDiffusion(*(scale * value for value in MERTON)) for scale in scales)


BATES_VARIANCE = Variance(2.0, 0.04, 0.3, -0.7)
BATES_JUMPS = JumpDiffusion(0.5, -0.1, 0.15, 0.0)
# The drift that makes the exponential of the compensated jumps a martingale.
BATES_DRIFT = -BATES_JUMPS.rate * float(
    np.expm1(BATES_JUMPS.mean + BATES_JUMPS.std**2 / 2) - BATES_JUMPS.mean
)

# A Hawkes process: its base rate, what an event adds to the rate, and how fast that decays.
HAWKES, HAWKES_HORIZON = (1.0, 1.5, 2.0), 5.0

# An SIR epidemic: the susceptible and the infected at the start, and the rates at which one
# infected person infects one who is susceptible, and recovers.
SIR_START, SIR_INFECTION, SIR_RECOVERY, SIR_HORIZON = (990.0, 10.0), 3e-4, 0.1, 60.0

# A symmetric CGMY: its C, its G and M, and its Y.
CGMY_SCALE, CGMY_DECAY, CGMY_INDEX = 1.0, 5.0, 1.5
CUTOFF = 1 / 256

# Brownian motion on a random clock: its drift, its volatility and the clock's variance.
THETA, CLOCKED_VOLATILITY, NU = -0.14, 0.12, 0.2

POWER_SCALE, POWER_EXPONENT = 0.8, 0.7
KNOTS, TIMES = np.linspace(-1, 3, 16), np.linspace(0, 1, 8)
SPLINE_VALUES = sigma(0, KNOTS)
SURFACE_VALUES = np.outer(1 + TIMES / 2, SPLINE_VALUES)
