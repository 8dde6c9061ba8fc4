"""A parameter that shares its name with a method, as NIG's `delta` does with `delta(eps)`."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_pytree_node_class
class CallableLeaf:
    """Acts as the one array that it holds, and as the method when it is called.

    It is a pytree node, so `eqx.tree_at` can find it and the model's leaves stay plain arrays.
    """

    def __init__(self, value: Any):
        self.value = value.value if isinstance(value, CallableLeaf) else value
        self.method: Any = None

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "CallableLeaf":
        return cls(*children)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        # The module binds the method again whenever the field is read.
        return CallableLeaf, (self.value,)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.method(*args, **kwargs)

    def __jax_array__(self) -> Any:
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        return getattr(self.value, name)


def _forward(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        values = [CallableLeaf(operand).value for operand in operands]
        return function(*(reversed(values) if reflected else values))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(CallableLeaf, f"__r{_name}__", _forward(getattr(operator, _name), reflected=True))
    setattr(CallableLeaf, f"__{_name}__", _forward(getattr(operator, _name)))
for _name in ("neg", "pos", "abs", "lt", "le", "gt", "ge", "eq", "ne", "getitem"):
    setattr(CallableLeaf, f"__{_name}__", _forward(getattr(operator, _name)))
for _builtin in (float, bool, repr, str, format, round, iter):
    setattr(CallableLeaf, f"__{_builtin.__name__}__", _forward(_builtin))


def share_name(cls: type, name: str, method: Callable[..., Any]) -> None:
    """Make the field `name` of the module class `cls` callable as `method` too."""

    def get(module: Any) -> CallableLeaf:
        if name not in vars(module):
            raise AttributeError(name)
        leaf = vars(module)[name]
        leaf.method = lambda *args, **kwargs: method(module, *args, **kwargs)
        return leaf

    def put(module: Any, value: Any) -> None:
        vars(module)[name] = CallableLeaf(value)

    setattr(cls, name, property(get, put))
