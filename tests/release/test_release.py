"""Code written for release 0.1.0, and files that it saved, still work."""

import abc
import io
import json
import zipfile
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl
from release import FIXTURES, models, program, signatures

SIGNATURES = json.loads((FIXTURES / "signatures.json").read_text("utf-8"))
VALUES = json.loads((FIXTURES / "values.json").read_text("utf-8"))


def names_in(archive):
    with zipfile.ZipFile(FIXTURES / archive) as files:
        return files.namelist()


def changes(released, current):
    before, after = (signatures.describe({"name": value}) for value in (released, current))
    return signatures.incompatibilities(before, after)


def test_released_interface_is_kept():
    current = signatures.describe(signatures.public_objects())
    assert signatures.incompatibilities(SIGNATURES, current) == []


def released_function(a, b=1, *, c, d=2): ...


@pytest.mark.parametrize(
    "current",
    [
        released_function,
        lambda a, b=1, e=0, *, d=2, f=0, c: None,
        lambda a=0, b=1, *, c=None, d=2: None,
        lambda a, b=1, *rest, c, d=2, **options: None,
    ],
)
def test_checker_accepts_compatible_signatures(current):
    assert changes(released_function, current) == []


@pytest.mark.parametrize(
    ("current", "reason"),
    [
        (lambda a, b=1, *, c: None, "d is gone"),
        (lambda x, b=1, *, c, d=2: None, "a is gone"),
        (lambda b=1, a=0, *, c, d=2: None, "positional order"),
        (lambda a, e=0, b=1, *, c, d=2: None, "positional order"),
        (lambda a, *, b=1, c, d=2: None, "b changed kind"),
        (lambda a, /, b=1, *, c, d=2: None, "a changed kind"),
        (lambda a, b=3, *, c, d=2: None, "b no longer defaults"),
        (lambda a, b=1, *, c, d: None, "d no longer defaults"),
        (lambda a, b=1, *, c, d=2, e: None, "e is new and required"),
    ],
)
def test_checker_rejects_incompatible_signatures(current, reason):
    assert reason in "\n".join(changes(released_function, current))


def test_checker_rejects_incompatible_classes():
    def make(**members):
        return abc.ABCMeta("Model", (), members)

    class Pair(NamedTuple):
        a: int
        b: int

    class Triple(NamedTuple):
        a: int
        b: int
        c: int = 0

    def method(self, x): ...

    for released, current, reason in [
        (make(run=method), make(), "name.run is gone"),
        (make(__call__=method), make(__call__=lambda self, y: None), "x is gone"),
        (make(size=property(len)), make(size=method), "lost the attributes"),
        (make(), make(run=abc.abstractmethod(lambda self: None)), "new abstract methods"),
        (Pair, Triple, "no longer unpacks"),
        (Pair, make(), "lost the bases"),
    ]:
        assert reason in "\n".join(changes(released, current))


def test_every_released_class_has_a_fixture():
    classes = {
        name
        for name, entry in SIGNATURES.items()
        if "bases" in entry and "abstract" not in entry and "Exception" not in entry["bases"]
    }
    leaves, pickles = (
        {name.partition(":")[0] for name in names_in(archive)}
        for archive in ("leaves.zip", "pickles.zip")
    )
    assert classes - leaves == set()
    assert classes - pickles == {"Neural"}  # The release cannot pickle it.


def blank(leaf):
    """A leaf of the same type that cannot pass for the saved one."""
    if not eqx.is_array_like(leaf):
        return leaf
    array = np.asarray(leaf)
    array = ~array if array.dtype == bool else np.full_like(array, -99)
    if isinstance(leaf, jax.Array):
        return jnp.asarray(array)
    return array if isinstance(leaf, np.ndarray) else type(leaf)(array)


def assert_as_saved(name, loaded):
    assert isinstance(loaded, signatures.public_objects()[name.partition(":")[0]])
    # Reading by the released names leaves a class free to gain fields.
    found = {path: models.plain(models.follow(loaded, path)) for path in VALUES[name]}
    assert found == VALUES[name]


@pytest.mark.parametrize("name", names_in("leaves.zip"))
def test_saved_leaves_load(name):
    template = jax.tree.map(blank, models.MODELS[name]())
    file = io.BytesIO(models.saved("leaves.zip", name))
    assert_as_saved(name, eqx.tree_deserialise_leaves(file, template))
    assert not file.read(), "The template has fewer leaves than were saved."


@pytest.mark.parametrize("name", names_in("pickles.zip"))
def test_pickle_loads(name):
    loaded = models.unpickle(name)
    assert_as_saved(name, loaded)
    # Unpickling skips the constructor, so a field added since the release can be missing.
    if name in models.MODELS:
        assert jax.tree.structure(loaded) == jax.tree.structure(models.MODELS[name]())


def test_unpickled_model_can_be_used():
    driver, s = models.unpickle("SDE").driver, 0.5
    jumps = 3.0 * (np.expm1(-0.1 * s + (0.2 * s) ** 2 / 2) + 0.1 * s)
    np.testing.assert_allclose(driver.cumulant(s), 0.05 * s + (0.3 * s) ** 2 / 2 + jumps, rtol=1e-4)
    path = jl.euler(models.unpickle("SDE"), 1.0, [0.0, 1.0, 3.0], [0.5, -1.0])
    np.testing.assert_allclose(path, [1.0, 1.5, 1.5], rtol=1e-6)


def test_unpickled_plan_can_be_used():
    estimate, saved = models.replanned(), VALUES["Estimate:adaptive"]
    assert estimate.levels.paths == models.unpickle("Estimate:adaptive").plan.paths
    assert 0.5 < estimate.stderr / saved["stderr"] < 2
    mean, variance = 1 + 0.25 + 0.5 * 0.05, 0.5**2 * (0.3**2 + 3.0 * (0.1**2 + 0.2**2))
    assert abs(estimate.value - mean**2 - variance) < 5 * estimate.stderr


@pytest.mark.default_code
@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_released_program_runs(part):
    part()
