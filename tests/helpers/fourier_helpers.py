"""Laws of a step in closed form, from SciPy. Each has the mean 0, as a driver with no drift has."""

import numpy as np
from scipy import special, stats


def nig_law(alpha, beta, delta, t):
    scale = delta * t
    mean = scale * beta / np.sqrt(alpha**2 - beta**2)
    return stats.norminvgauss(alpha * scale, beta * scale, loc=-mean, scale=scale)


def merton_log(kind, x, rate, mean, std, volatility, t):
    """`kind` is "logpdf", "logcdf" or "logsf"."""
    count = np.arange(400)[:, None]
    given = stats.norm((count - rate * t) * mean, np.sqrt(volatility**2 * t + count * std**2))
    return special.logsumexp(stats.poisson.logpmf(count, rate * t) + getattr(given, kind)(x), 0)
