"""A pickle names the module of each class, so the modules of earlier releases must still import."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each old module, and the new one that has what it held. "" is the package itself.
MOVED = {
    "engine": "",
    "engine.replay": "",
    "engine.simulate": "",
    "finance.chain": "finance",
    "finance.fourier": "finance",
    "finance.model": "finance.models.local_levy",
    "finance.payoffs": "finance",
    "finance.quotes": "finance",
    "finance.reader": "finance",
    "finance.smiles": "finance",
    "finance.surface": "finance",
    "schemes": "",
    "schemes.small_jumps": "",
    "schemes.tabulated": "",
    "solver": "",
    "solver.coefficients": "",
    "solver.equation": "",
    "solver.euler": "",
    "solver.jumps": "",
    "solver.neural": "terms.neural",
    "solver.sde": "",
    "solver.simulate": "",
    "solver.solution": "",
    "solver.square_root": "",
    "solver.state": "",
    "solver.tracking": "",
    "sources": "",
    "sources.sobol": "",
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        new = MOVED[self.__name__.removeprefix("jaxlevy.")]
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"jaxlevy.{new}".rstrip(".")), name)


def keep_old_modules() -> None:
    for old in MOVED:
        sys.modules[f"jaxlevy.{old}"] = _OldModule(f"jaxlevy.{old}")
