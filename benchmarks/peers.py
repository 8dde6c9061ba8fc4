"""What a user would otherwise write or install. Each returns one value a path."""

import math
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
import scipy.integrate
import stochastic_rs

THREADS = 2
_pool = ThreadPoolExecutor(THREADS)
_compile = numba.njit(fastmath=True, nogil=True, error_model="numpy")


def sigma(t, x):
    return 0.5 + 0.5 / (1 + x * x)


_sigma = _compile(sigma)


def _on_threads(loop, paths, *args):
    generators = np.random.default_rng(0).spawn(THREADS)
    parts = _pool.map(lambda rng: loop(rng, paths // THREADS, *args), generators)
    return np.concatenate(list(parts))


@_compile
def _merton(rng, paths, steps, rate, mean, std, volatility):
    final, dt = np.empty(paths), 1 / steps
    drift, deviation = -rate * mean * dt, volatility * math.sqrt(dt)
    for path in range(paths):
        x, wait = 1.0, rng.standard_exponential() / rate
        for _ in range(steps):
            dz = drift + deviation * rng.standard_normal()
            wait -= dt
            while wait < 0:
                dz += mean + std * rng.standard_normal()
                wait += rng.standard_exponential() / rate
            x += _sigma(0.0, x) * dz
        final[path] = x
    return final


def numba_merton(paths, steps, rate, mean, std, volatility):
    """Exponential waiting times between the jumps."""
    return _on_threads(_merton, paths, steps, rate, mean, std, volatility)


@_compile
def _cgmy(rng, paths, steps, proposals, decay, index, cutoff, deviation):
    final = np.empty(paths)
    for path in range(paths):
        x = 1.0
        for _ in range(steps):
            dz = deviation * rng.standard_normal()
            for _ in range(rng.poisson(proposals)):
                size = cutoff * math.exp(rng.standard_exponential() / index)
                # One uniform gives the sign and the test, which rarely needs its exponential.
                u = 2 * rng.random() - 1
                if abs(u) < 1 - decay * size or abs(u) < math.exp(-decay * size):
                    dz += math.copysign(size, u)
            x += _sigma(0.0, x) * dz
        final[path] = x
    return final


def numba_cgmy(paths, steps, c, decay, index, cutoff):
    """Symmetric CGMY under law (4): Pareto proposals with rejection."""
    small, _ = scipy.integrate.quad(
        lambda z: 2 * c * math.exp(-decay * z), 0, cutoff, weight="alg", wvar=(1 - index, 0)
    )
    proposals = 2 * c * cutoff**-index / index / steps
    deviation = math.sqrt(small / steps)
    return _on_threads(_cgmy, paths, steps, proposals, decay, index, cutoff, deviation)


def _diffrax_euler(key, x0, steps, diffusion):
    noise = diffrax.UnsafeBrownianPath(x0.shape, key)
    term = diffrax.ControlTerm(diffusion, noise)
    options = dict(adjoint=diffrax.ForwardMode(), max_steps=steps, throw=False)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1 / steps, x0, **options).ys[0]


def diffrax_vmapped(key, paths, steps, volatility):
    def one_path(key):
        return _diffrax_euler(key, jnp.ones(()), steps, lambda t, x, _: volatility * sigma(t, x))

    return jax.vmap(one_path)(jax.random.split(key, paths))


def diffrax_stacked(key, paths, steps, volatility):
    """All paths as one diagonal system, which saves deriving a key for each."""

    def diffusion(t, x, _):
        return lineax.DiagonalLinearOperator(volatility * sigma(t, x))

    return _diffrax_euler(key, jnp.ones(paths), steps, diffusion)


def stochastic_rs_paths(family, paths, steps, theta, sigma, nu):
    """Brownian motion on a gamma or inverse Gaussian clock of variance `nu`, on all cores."""
    process = {"vg": stochastic_rs.PyVg, "nig": stochastic_rs.PyNig}[family]
    return process(theta, sigma, nu, steps + 1, 0.0, 1.0, dtype="f32").sample_par(paths)
