"""What a user would otherwise install: Diffrax and stochastic-rs, both in float32."""

import diffrax
import jax.numpy as jnp
import lineax
import parameters as p
import stochastic_rs


def diffrax_final(key, paths, steps, volatility):
    """All paths as one diagonal system, which is several times faster than a `vmap` over keys."""

    def diffusion(t, x, _):
        return lineax.DiagonalLinearOperator(volatility * p.sigma(t, x))

    x0 = jnp.full(paths, p.START)
    term = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(x0.shape, key))
    options = dict(adjoint=diffrax.ForwardMode(), max_steps=steps, throw=False)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1 / steps, x0, **options).ys[0]


def stochastic_rs_paths(family, paths, steps):
    """Brownian motion on a gamma or inverse Gaussian clock, on all cores."""
    process = {"vg": stochastic_rs.PyVg, "nig": stochastic_rs.PyNig}[family]
    law = p.THETA, p.CLOCKED_VOLATILITY, p.NU
    return process(*law, steps + 1, 0.0, 1.0, dtype="f32").sample_par(paths)
