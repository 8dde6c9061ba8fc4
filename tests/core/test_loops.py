"""The masked loop against a scan of known length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl
from jaxlevy._backend import over_paths
from jaxlevy._core.loops import repeat

# From no round, to more than the reverse pass can reach by even checkpoints.
ROUNDS = np.array([0, 1, 2, 31, 33, 70, 5000])


def one_round(rounds, table, state):
    count, x = state
    return jnp.minimum(count + 1, rounds), jnp.where(
        count < rounds, x + table[count % 3] * jnp.cos(x), x
    )


def by_loop(_, rounds, table, x0):
    start = jnp.zeros_like(rounds), x0
    return repeat(lambda s: s[0] < rounds, lambda s: one_round(rounds, table, s), start, "once")[1]


def by_scan(rounds, table, x0):
    def step(state, _):
        return one_round(rounds, table, state), None

    return jax.lax.scan(step, (jnp.zeros_like(rounds), x0), length=ROUNDS.max())[0][1]


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_derivatives(backend, mode, float64):
    point = jnp.array([1e-3, -2e-3, 1.5e-3]), jnp.array(0.3)
    with jl.backend(backend):
        found = mode(lambda *p: over_paths(by_loop, len(ROUNDS), ROUNDS, *p), (0, 1))(*point)
    expected = jax.jacfwd(lambda *p: jax.vmap(by_scan, (0, None, None))(ROUNDS, *p), (0, 1))(*point)
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(expected), rtol=1e-9)


def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="once"):
        jax.hessian(lambda x0: by_loop(None, jnp.int32(2), jnp.ones(3), x0))(0.3)
