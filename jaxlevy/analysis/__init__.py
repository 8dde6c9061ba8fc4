"""The paper's couplings, bounds and rates, to measure on your own model.

These functions take concrete values, so they do not work under `jit`, `vmap` or `grad`. They
compute in float64 whatever JAX's setting, and return arrays in the model's precision.
"""

from .brownian import (
    BrownianBound,
    brownian_bound,
    brownian_equation,
    brownian_error,
    brownian_paths,
)
from .coupling import Coupled, coupled_increments
from .errors import ErrorTerms, error_terms, strong_error
from .planning import Plan, cost, error_bound, plan
from .wasserstein import w2_bound, w2_squared_between, w2_squared_to_gaussian

__all__ = [
    "BrownianBound",
    "Coupled",
    "ErrorTerms",
    "Plan",
    "brownian_bound",
    "brownian_equation",
    "brownian_error",
    "brownian_paths",
    "cost",
    "coupled_increments",
    "error_bound",
    "error_terms",
    "plan",
    "strong_error",
    "w2_bound",
    "w2_squared_between",
    "w2_squared_to_gaussian",
]
