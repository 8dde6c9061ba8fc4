"""The dependence between a program's entries, against its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlevy._core.dependence import NONZERO, STEP, TANGENT, Entries, follow

MATRIX = np.array([[0.0, 2.0, 0.0], [0.0, 0.0, 0.0], [1.0, 0.0, 3.0]], np.float32)
EXACT = {
    "entries": lambda x: jnp.array([x[1] * x[2], 0.0, jnp.sin(x[0])]),
    "a mask": lambda x: x.sum() * jnp.array([1.0, 0.0, 2.0]),
    "a product": lambda x: MATRIX @ x,
    "a batch of products": lambda x: jnp.einsum("ij,ij->i", MATRIX, jnp.tile(x, (3, 1))),
    "a diagonal": lambda x: jnp.diag(x) @ jnp.array([1.0, 2.0, 3.0]),
    "updates": lambda x: x.at[0].set(1.0).at[2].add(x[1]),
    "indices": lambda x: jnp.exp(x)[np.array([2, 2, 0])],
    "moves": lambda x: jnp.roll(jnp.pad(x, 1), 1)[::-1].cumsum(),
    "a branch": lambda x: lax.cond(x[0] > 0, lambda: x[1:], lambda: 1 / x[1:]),
    "a call": lambda x: jax.jit(jax.checkpoint(jax.nn.softplus))(x),
    "a stop": lambda x: x + lax.stop_gradient(x[::-1]),
}
LOOSE = {
    "a difference": lambda x: (2 * x).at[0].subtract(x[0]),
    "a loop": lambda x: lax.fori_loop(0, 2, lambda _, y: y.at[0].add(y[1]), x),
    "an unknown index": lambda x: x[jnp.argmax(x)] + x,
    "no rule": lambda x: jnp.sort(x),
}


def flags_from(function, entry):
    program = jax.make_jaxpr(function)(np.ones(3, np.float32))
    inputs = [*map(Entries.of, program.consts), Entries.unknown((3,), np.arange(3) == entry)]
    return follow(program, inputs)[0].flags


@pytest.mark.parametrize("name", [*EXACT, *LOOSE])
def test_tangents_are_those_of_the_jacobian(name):
    function = (EXACT | LOOSE)[name]
    points = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
    moves = np.asarray(jax.vmap(jax.jacfwd(function))(points)).any(axis=0)
    found = np.stack([flags_from(function, entry) & TANGENT > 0 for entry in range(3)], -1)
    assert (found == moves).all() if name in EXACT else (found >= moves).all()
    assert not np.asarray(jax.vmap(function)(points))[
        :, flags_from(function, 0) & NONZERO == 0
    ].any()


def test_a_step_is_no_tangent():
    def function(x):
        stepped = jnp.where(x[0] > 0, x[1], 2.0), jnp.floor(x[0]), x[0].astype(int) + 0.5
        return jnp.array([*stepped, x[0] % 2, jax.nn.relu(x[0]), x[2] > 0])

    flags = flags_from(function, 0)
    assert (flags & STEP > 0).tolist() == [True, True, True, True, False, False]
    assert (flags & TANGENT > 0).tolist() == [False, False, False, True, True, False]
