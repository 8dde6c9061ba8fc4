"""Jumps of a few fixed sizes."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._core.arrays import Real, as_float
from .._core.faults import Fault
from .._core.parameters import NONNEGATIVE, parameter
from .._core.special import exp_remainder
from .base import AbstractMeasure
from .branches import Branches

# An atom is a branch of this relative width, so it needs no code of its own anywhere else.
_WIDTH = 2.0**-40


class Atoms(AbstractMeasure):
    r"""Jumps of a few fixed sizes, as for counts and lattices.

    $$\nu = \sum_i \lambda_i \delta_{z_i}$$

    Args:
        sizes: The $z_i$, of shape `(atoms,)`. None may be 0.
        rates: The $\lambda_i \ge 0$, of the same shape: the jumps of each size in a unit of time.
    """

    sizes: Real = parameter(ndim=1)
    rates: Real = parameter(NONNEGATIVE, ndim=1)

    finitely_many = True
    _size_fields = ("sizes",)

    def __init__(self, sizes: Real, rates: Real):
        sizes, rates = as_float(sizes, "Atoms.sizes"), as_float(rates, "Atoms.rates")
        if sizes.shape != rates.shape or sizes.size == 0:
            raise ValueError(
                "Atoms needs one rate for each size, and at least one of each: got sizes of shape "
                f"{sizes.shape} and rates of shape {rates.shape}."
            )
        self.sizes, self.rates = (sizes, rates) if sizes.ndim else ([sizes], [rates])

    def domain_faults(self) -> list[Fault]:
        message = "Atoms.sizes must not contain 0, which is no jump. Remove that atom."
        return [*super().domain_faults(), Fault(self.sizes == 0, message)]

    def branches(self) -> Branches:
        def each(value: Real) -> Array:
            return jnp.tile(jnp.asarray(value, self.sizes.dtype), (len(self.sizes), 1))

        return Branches(
            sign=jnp.sign(self.sizes),
            weight=self.rates,
            scale=jnp.abs(self.sizes),
            edges=each([-_WIDTH, 0]),
            inner_index=each(-np.inf)[:, 0],
            outer_index=each(np.inf)[:, 0],
            log_shape=lambda x: jnp.full_like(x, -math.log(_WIDTH)),
            family=tuple(range(len(self.sizes))),
        )

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        terms = self.rates[None] * exp_remainder(s.reshape(-1, 1) * self.sizes[None])
        return terms.sum(axis=1).reshape(s.shape)
