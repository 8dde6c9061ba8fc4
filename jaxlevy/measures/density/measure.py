"""Measures that are given by nothing but their density."""

import abc
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from ..._core.arrays import Real, as_count, cast, common_dtype
from ..._core.faults import Fault
from ..._core.sharding import NO_MESH
from ..._core.special import LOG_ZERO
from ..._core.staging import traced_identity, tracers_in
from ..._core.user import call_user
from ..base import AbstractMeasure
from ..branches import Branches, Points, two_sided
from ..cumulant import jump_cumulant
from .ends import REACH, extend
from .faults import derivative_faults
from .search import Findings, search

# Past the sizes that are searched, a heavy tail gets cells until its mass has fallen by these logs.
_FAR_DEPTHS = np.linspace(2.5, 40, 16)


def _as_sizes(peaks: Any) -> tuple[float, ...]:
    try:
        return tuple(np.asarray(peaks, float).ravel().tolist())
    except (TypeError, ValueError):
        raise TypeError(
            f"peaks must be numbers that are known before compilation, got {peaks!r}."
        ) from None


class AbstractDensity(AbstractMeasure):
    """A family of Lévy measures. Subclass it with array fields and a `density` method.

    Tail masses, moments, the exponent, sampling and gradients in the fields follow from that. The
    constructor takes the fields, and these keywords for the search of the density's features.

    Args:
        resolution: The relative spacing of the sizes that are searched, from 1e-5 to 0.1. A peak
            whose standard deviation is below `resolution * abs(z) / 8` can be missed, unless its
            position is one of the numbers in the formula.
        peaks: Sizes `z` at which to look closely, for peaks narrower than that.
        max_modes: The most modes, with deep valleys between them, on one side of 0.
        cells: The number of quadrature cells on each side of 0, at least 64.
    """

    resolution: float = eqx.field(static=True, kw_only=True, default=5e-4)
    peaks: Sequence[float] = eqx.field(static=True, kw_only=True, default=(), converter=_as_sizes)
    max_modes: int = eqx.field(static=True, kw_only=True, default=3)
    cells: int = eqx.field(static=True, kw_only=True, default=160)

    def __check_init__(self) -> None:
        as_count(self.max_modes, "max_modes")
        as_count(self.cells, "cells", minimum=64)
        if not (
            isinstance(self.resolution, float | np.floating) and 1e-5 <= self.resolution <= 0.1
        ):
            raise ValueError(
                f"resolution must be a float between 1e-5 and 0.1, got {self.resolution!r}. Name a "
                "narrower peak in peaks=."
            )
        if not all(math.exp(-REACH) < abs(peak) < math.exp(REACH) for peak in self.peaks):
            raise ValueError(f"peaks must have sizes between 1e-15 and 1e15, got {self.peaks}.")

    @abc.abstractmethod
    def density(self, z: Float[Array, ""]) -> Float[Array, ""]:
        """The density of the measure.

        Args:
            z: One jump size, which may be negative and is never 0.

        Returns:
            One number that is at least 0.
        """

    def closed_form_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."] | None:
        """Override this to spare the quadrature of `(exp(s z) - 1 - s z) * density(z)`.

        If the family has no mean, subtract `s z` up to size 1 only.

        Args:
            s: A real or complex array.

        Returns:
            An array of that shape, which is not checked against the density; or `None`.
        """
        return None

    def _checked_density(self, z: Float[Array, ""]) -> Float[Array, ""]:
        result = call_user("The density", self.density, z=z)
        if result is None or jnp.iscomplexobj(value := jnp.asarray(result)) or value.size != 1:
            raise TypeError(
                f"The density must return one real number for one jump size z, got {result!r}."
            )
        return value.reshape(()).astype(z.dtype)

    def fingerprint(self) -> Hashable:
        def user_code(measure: AbstractDensity, z: Array) -> PyTree:
            law = measure.closed_form_log_density(z[None], z[None], z, z)
            return measure._checked_density(z), measure.closed_form_cumulant(z * 1j), law

        return traced_identity(user_code, self, np.ones((), common_dtype(self)))

    def _search(self) -> Findings:
        arrays, rest = eqx.partition(cast(self, common_dtype(self)), eqx.is_array)
        if tracers_in(fingerprint := self.fingerprint()) or jax.tree.leaves(arrays):
            return _traced_search(eqx.combine(lax.stop_gradient(arrays), rest), fingerprint)
        return jax.tree.map(jnp.asarray, _constant_search(self, fingerprint))

    def _sides(self, found: Findings) -> Branches:
        """One branch a side, which is all that the quadrature needs."""
        log_shape, laws = extend(self._checked_density, found.ends)
        no_law = np.array([[-np.inf, np.inf]], np.float32)
        inner, outer = jnp.where(found.ends.continued, laws.index, no_law).T
        return two_sided(
            log_shape,
            weight=1,
            scale=jnp.ones((), found.edges.dtype),
            inner_index=inner,
            outer_index=outer,
            edges=found.edges,
        )

    def branches(self) -> Branches:
        found, modes = self._search(), self.max_modes
        sides = self._sides(found)
        index = lax.stop_gradient(jnp.maximum(sides.outer_index, 1e-3))[:, None]
        far = sides.edges[:, -1:] + _FAR_DEPTHS.astype(index.dtype)[None] / index
        edges = jnp.concatenate([sides.edges, far], axis=1)
        # Each branch takes the edges of its own cells, and repeats the last to fill its row.
        start, end = found.starts[:, :-1], found.starts[:, 1:]
        used, is_last = start < end, end == found.starts[:, -1:]
        first = jnp.where(used, start, 0)[..., None]
        last = jnp.where(is_last, edges.shape[1] - 1, end)[..., None]
        chosen = jnp.minimum(first + np.arange(edges.shape[1], dtype=np.int32)[None, None], last)

        def branch_shape(x: Points) -> Points:
            logs = sides.log_shape(x.reshape(2, -1)).reshape(x.shape)
            return jnp.where(used.reshape(-1, 1), logs, LOG_ZERO)

        return Branches(
            sign=jnp.repeat(sides.sign, modes),
            weight=jnp.ones(2 * modes, edges.dtype),
            scale=jnp.ones(2 * modes, edges.dtype),
            edges=jax.vmap(jnp.take)(edges, chosen).reshape(2 * modes, -1),
            inner_index=jnp.where(start == 0, sides.inner_index[:, None], -jnp.inf).ravel(),
            outer_index=jnp.where(is_last & used, sides.outer_index[:, None], jnp.inf).ravel(),
            log_shape=branch_shape,
            family=(0,) * (2 * modes),
        )

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        value = self.closed_form_cumulant(s)
        if value is None:
            value = jump_cumulant(self._sides(self._search()), s)
        return (value if jnp.iscomplexobj(s) else jnp.real(value)).astype(s.dtype)

    def strip(self) -> tuple[Real, Real]:
        below, above = self._search().decay
        return -below, above

    def faults(self) -> list[Fault]:
        found = self._search()
        findings = found.ends, found.edges, found.error_scale, found.bad_gradient_at
        return found.faults.faults() + derivative_faults(self._checked_density, *findings)


@eqx.filter_jit
def _traced_search(measure: AbstractDensity, _fingerprint: Hashable) -> Findings:
    """Traced once, however often a computation asks for it."""
    settings = measure.resolution, tuple(measure.peaks), measure.cells, measure.max_modes
    return lax.stop_gradient(search(measure._checked_density, common_dtype(measure), *settings))


@functools.lru_cache(maxsize=64)
def _constant_search(measure: AbstractDensity, fingerprint: Hashable) -> Findings:
    """With no parameters it is run now, and is no part of the code that is being compiled."""
    with jax.sharding.use_abstract_mesh(NO_MESH):
        run = jax.jit(lambda: _traced_search(measure, fingerprint)).lower().compile()
        return jax.device_get(run())


class Density(AbstractDensity):
    r"""The Lévy measure with the density `fn`, singular at 0 or not.

    The density must be at least 0, with a finite integral of $\min(z^2, 1) \nu(z)$.

    Args:
        fn: A JAX function of one jump size `z`, of either sign; or an Equinox module that is
            called so, whose array leaves are then parameters of the measure.
        resolution: The relative spacing of the sizes that are searched, as for `AbstractDensity`.
        peaks: Sizes at which to look closely.
        max_modes: The most modes on one side of 0.
        cells: The number of quadrature cells on each side.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxlevy as jl

        nu = jl.Density(lambda z: jnp.exp(-5 * jnp.abs(z)) / jnp.abs(z))
        print(nu.moment(2))  # 2 / 25
        ```
    """

    fn: Callable[[Float[Array, ""]], Any]

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a callable of the jump size z, got {self.fn!r}.")

    def density(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return call_user("The density", self.fn, z=z)
