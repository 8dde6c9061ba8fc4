"""Moments and transforms of affine models, from their ordinary differential equations."""

import numpy as np
from scipy.integrate import quad, solve_ivp


def hawkes_moments(mu, alpha, beta, t):
    """The mean and the variance of the count, with the intensity starting at `mu`."""

    def slopes(_, y):
        n, rate, rate_squared, n_rate, _n_squared = y
        return [
            rate,
            beta * mu + (alpha - beta) * rate,
            (2 * beta * mu + alpha**2) * rate + 2 * (alpha - beta) * rate_squared,
            beta * mu * n + (alpha - beta) * n_rate + rate_squared + alpha * rate,
            2 * n_rate + rate,
        ]

    end = solve_ivp(slopes, (0, t), [0, mu, mu**2, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    return np.array([end[0], end[4] - end[0] ** 2])


def heston_transform(s, speed, mean, volatility, correlation, v0, t, per_variance=0.0):
    """`E exp(s X_t + per_variance * integral of V)`, for Heston's log price `X`."""
    constant = (s * s - s) / 2 + per_variance
    slope = speed - correlation * volatility * s
    root = np.sqrt(slope**2 - 2 * volatility**2 * constant + 0j)
    ratio, decay = (slope - root) / (slope + root), np.exp(-root * t)
    b = (slope - root) * (1 - decay) / (1 - ratio * decay)
    a = speed * mean * ((slope - root) * t - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    return np.exp((a + b * v0) / volatility**2)


def call_price(transform, strike):
    """Lewis's formula, for a price that is a martingale from 1."""

    def integrand(u):
        return (transform(0.5 + 1j * u) * strike ** (-1j * u)).real / (u * u + 0.25)

    return 1 - np.sqrt(strike) / np.pi * quad(integrand, 0, np.inf, epsabs=1e-12, limit=400)[0]


def differences(function, point, step=1e-4):
    """Central differences in each coordinate, on a last axis."""
    point = np.asarray(point, float)
    shifts = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in shifts], -1) / (2 * step)
