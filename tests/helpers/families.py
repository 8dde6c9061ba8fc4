"""Each family beside its density, written independently in mpmath."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp

import jaxlevy as jl


class Case(NamedTuple):
    build: Callable
    density: Callable = lambda z: 0
    atoms: tuple = ()
    # Absolute sizes at which the quadrature should break.
    breaks: tuple = ()


def tempered(c_neg, c_pos, decay_neg, decay_pos, alpha_neg, alpha_pos):
    def density(z):
        c, decay, alpha = (c_neg, decay_neg, alpha_neg) if z < 0 else (c_pos, decay_pos, alpha_pos)
        return c * mp.exp(-decay * abs(z)) / abs(z) ** (1 + mp.mpf(alpha))

    return density


def cgmy(C, G, M, Y):
    return Case(lambda: jl.CGMY(C, G, M, Y), tempered(C, C, G, M, Y, Y))


def merton(rate, mean, std):
    breaks = tuple(abs(mean) + k * std for k in range(-6, 7, 2) if abs(mean) + k * std > 0)
    return Case(
        lambda: jl.Merton(rate, mean, std), lambda z: rate * mp.npdf(z, mean, std), (), breaks
    )


def variance_gamma(z, sigma=0.12, nu=0.2, theta=-0.14):
    decay = mp.sqrt(2 / nu + theta**2 / sigma**2) / sigma
    return mp.exp(theta * z / sigma**2 - decay * abs(z)) / (nu * abs(z))


def nig(z, alpha=15, beta=-5, delta=0.5):
    from scipy.special import k1e  # mpmath's Bessel function is too slow to integrate.

    y = alpha * abs(z)
    bessel = 1 / y if y < 1e-100 else k1e(float(y))
    return alpha * delta / mp.pi * mp.exp(beta * z - y) * bessel / abs(z)


SKEWED = (0.5, 1.0, 4.0, 9.0, 0.5, 1.25)
CASES = {
    "merton": merton(5, -0.1, 0.15),
    "merton-narrow": merton(2, -0.4, 0.01),
    "kou": Case(lambda: jl.Kou(3, 0.2, 25, 10), tempered(24, 15, 10, 25, -1, -1)),
    "atoms": Case(lambda: jl.Atoms([-0.3, 0.5], [1, 0.5]), atoms=((-0.3, 1), (0.5, 0.5))),
    "cgmy": cgmy(1, 5, 8, 1.5),
    **{f"cgmy-Y={Y}": cgmy(0.5, 5, 8, Y) for Y in (-1.5, 0, 1e-6, 1 - 1e-6, 1)},
    "cgmy-Y=1.99": cgmy(0.005, 5, 8, 1.99),
    "tempered": Case(lambda: jl.TemperedStable(*SKEWED), tempered(*SKEWED)),
    "tempered-one-sided": Case(lambda: jl.TemperedStable(0, *SKEWED[1:]), tempered(0, *SKEWED[1:])),
    "truncated": Case(
        lambda: jl.TruncatedStable(1.2, 0.1, 0.3, 0.7),
        lambda z: (0.1 if z < 0 else 0.3) * (abs(z) <= 0.7) / abs(z) ** (1 + mp.mpf(1.2)),
        breaks=(0.7,),
    ),
    "variance-gamma": Case(lambda: jl.VarianceGamma(0.12, 0.2, -0.14), variance_gamma),
    "nig": Case(lambda: jl.NIG(15, -5, 0.5), nig),
    "meixner": Case(
        lambda: jl.Meixner(0.4, -1, 0.5),
        lambda z: 0.5 * mp.exp(-z / 0.4) / (z * mp.sinh(mp.pi * z / 0.4)),
    ),
    "sum": Case(
        lambda: jl.CGMY(1, 5, 8, 0.5) + jl.Atoms([-0.6], [0.8]),
        tempered(1, 1, 5, 8, 0.5, 0.5),
        ((-0.6, 0.8),),
    ),
}


def integrate(case, function, low=0, high=mp.inf):
    """The integral of `function` against the measure over `low < abs(z) <= high`."""

    def in_log_size(x):
        z = mp.exp(x)
        return z * (function(z) * case.density(z) + function(-z) * case.density(-z))

    with mp.workdps(15):
        # The far points follow z**(2 - Y), which at Y = 1.99 takes thousands of e-folds to vanish.
        top = mp.log(min(high, 20))
        bottom = mp.log(low) if low else -5000
        inner = [-500, -50, -8, -4, -2, -1, 0, 1, *map(mp.log, case.breaks)]
        points = sorted({bottom, top, *(x for x in inner if bottom < x < top)})
        # mpmath stops at an absolute error, so the integrand is scaled first.
        size = max(abs(in_log_size(x - 1e-9)) for x in points) or 1
        total = size * mp.quad(lambda x: in_log_size(x) / size, points, method="gauss-legendre")
        total += sum(rate * function(z) for z, rate in case.atoms if low < abs(z) <= high)
    return complex(total) if isinstance(total, mp.mpc) else float(total)


def remainder(w):
    """`exp(w) - 1 - w`."""
    return w * w * (1 / 2 + w / 6 + w * w / 24) if abs(w) < 1e-3 else mp.exp(w) - 1 - w
