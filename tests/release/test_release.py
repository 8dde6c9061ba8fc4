"""Code written for an earlier release, and files that it saved, still work."""

import abc
import functools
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
from release import FIXTURES, RELEASES, models, program_0_1, program_0_2, signatures

SIGNATURES, VALUES = (
    {release: json.loads((FIXTURES / release / file).read_text("utf-8")) for release in RELEASES}
    for file in ("signatures.json", "values.json")
)
each_release = pytest.mark.parametrize("release", RELEASES)


def names_in(release, archive):
    with zipfile.ZipFile(FIXTURES / release / archive) as files:
        return files.namelist()


def each_file_in(archive):
    files = [(release, name) for release in RELEASES for name in names_in(release, archive)]
    return pytest.mark.parametrize(("release", "name"), files)


@functools.cache
def built(name):
    return models.MODELS[name]()


def changes(released, current):
    before, after = (signatures.describe({"name": value}) for value in (released, current))
    return signatures.incompatibilities(before, after)


@each_release
def test_released_interface_is_kept(release):
    current = signatures.describe(signatures.public_objects())
    assert signatures.incompatibilities(SIGNATURES[release], current) == []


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


@each_release
def test_every_released_class_has_a_fixture(release):
    classes = {
        name
        for name, entry in SIGNATURES[release].items()
        if "bases" in entry and "abstract" not in entry and "Exception" not in entry["bases"]
    }
    leaves, pickles = (
        {name.partition(":")[0] for name in names_in(release, archive)}
        for archive in ("leaves.zip", "pickles.zip")
    )
    assert classes - leaves <= {"finance.Chain"}  # It is not a pytree.
    assert classes - pickles == ({"Neural"} if release == "0.1.0" else set())


def blank(leaf):
    """A leaf of the same type that cannot pass for the saved one."""
    if not eqx.is_array_like(leaf):
        return leaf
    array = np.asarray(leaf)
    array = ~array if array.dtype == bool else np.full_like(array, -99)
    if isinstance(leaf, jax.Array):
        return jnp.asarray(array)
    return array if isinstance(leaf, np.ndarray) else type(leaf)(array)


def assert_as_saved(release, name, loaded):
    assert isinstance(loaded, signatures.public_objects()[name.partition(":")[0]])
    # Reading by the released names leaves a class free to gain fields.
    saved = VALUES[release][name]
    assert {path: models.plain(models.follow(loaded, path)) for path in saved} == saved


@each_file_in("leaves.zip")
def test_saved_leaves_load(release, name):
    template = jax.tree.map(blank, built(name))
    file = io.BytesIO(models.saved(release, "leaves.zip", name))
    assert_as_saved(release, name, eqx.tree_deserialise_leaves(file, template))
    assert not file.read(), "The template has fewer leaves than were saved."


@each_file_in("pickles.zip")
def test_pickle_loads(release, name):
    loaded = models.unpickle(release, name)
    assert_as_saved(release, name, loaded)
    # Unpickling skips the constructor, so a field added since the release can be missing.
    if name in models.MODELS:
        assert jax.tree.structure(loaded) == jax.tree.structure(built(name))


@each_release
def test_unpickled_model_can_be_used(release):
    driver, s = models.unpickle(release, "SDE").driver, 0.5
    jumps = 3.0 * (np.expm1(-0.1 * s + (0.2 * s) ** 2 / 2) + 0.1 * s)
    np.testing.assert_allclose(driver.cumulant(s), 0.05 * s + (0.3 * s) ** 2 / 2 + jumps, rtol=1e-4)
    path = jl.euler(models.unpickle(release, "SDE"), 1.0, [0.0, 1.0, 3.0], [0.5, -1.0])
    np.testing.assert_allclose(path, [1.0, 1.5, 1.5], rtol=1e-6)


def test_unpickled_fit_continues():
    saved = models.unpickle("0.2.0", "Fit")
    continued, expected = models.fit(saved), models.fit(built("Fit"))
    np.testing.assert_array_equal(continued.losses[:3], saved.losses)
    np.testing.assert_allclose(continued.losses, expected.losses, rtol=1e-4)


@each_release
def test_unpickled_plan_can_be_used(release):
    estimate, saved = models.replanned(release), VALUES[release]["Estimate:adaptive"]
    assert estimate.levels.paths == models.unpickle(release, "Estimate:adaptive").plan.paths
    assert 0.5 < estimate.stderr / saved["stderr"] < 2
    mean, variance = 1 + 0.25 + 0.5 * 0.05, 0.5**2 * (0.3**2 + 3.0 * (0.1**2 + 0.2**2))
    assert abs(estimate.value - mean**2 - variance) < 5 * estimate.stderr


@pytest.mark.default_code
@pytest.mark.parametrize(
    "part", program_0_1.PARTS + program_0_2.PARTS, ids=lambda part: part.__name__
)
def test_released_program_runs(part):
    part()
