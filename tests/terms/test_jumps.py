"""`Jumps`: their law, how they fit the engine, and what is refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_truth import hawkes_moments, heston_transform
from scipy import special, stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(5)
UNIT = jl.Atoms([1.0], [1.0])
CGMY = jl.CGMY(0.5, 4.0, 6.0, 1.3)
GAMMA = jl.TemperedStable(0.0, 3.0, 1.0, 4.0, 0.0, 0.0)


def run(sde, x0=0.0, t1=1.0, steps=4, paths=2**16, **options):
    return jl.simulate(sde, x0, t1, steps=steps, paths=paths, key=KEY, **options)


def population(t, x):
    return x


@pytest.mark.slow
def test_a_population_stays_whole_stops_at_zero_and_has_its_law_in_one_step(dtype):
    birth, death, t = 1.0, 1.1, 3.0
    final = run(jl.Jumps(jl.Atoms([1.0, -1.0], [birth, death]), rate=population), 5.0, t, 1).final
    assert final.dtype == dtype and (final == final.round()).all() and final.min() == 0
    growth = np.exp((birth - death) * t)
    extinct = (death * (growth - 1) / (birth * growth - death)) ** 5
    assert_mean(np.stack([final, final == 0], 1), [5 * growth, extinct])


@pytest.mark.optimised
def test_atoms_in_a_sum_of_measures_stay_whole_under_any_cutoff(float64):
    measure, scheme = jl.Atoms([1.0], [2.0]) + jl.Atoms([3.0], [0.5]), jl.GaussianSmallJumps(2.0)
    final = run(jl.Jumps(measure), scheme=scheme).final
    assert (final == final.round()).all()
    assert_mean(np.stack([final, final == 0], 1), [3.5, np.exp(-2.5)])


def test_hawkes_counts_have_their_mean_and_variance():
    decay = jl.Drift(lambda t, x: {"count": 0.0, "rate": 2 * (1 - x["rate"])})
    events = jl.Jumps(UNIT, lambda t, x, z: {"count": z, "rate": z}, lambda t, x: x["rate"])
    counts = run(decay + events, {"count": 0.0, "rate": 1.0}, 3.0, 300).final["count"]
    mean, variance = hawkes_moments(1.0, 1.0, 2.0, 3.0)
    assert_mean(np.stack([counts, (counts - mean) ** 2], 1), [mean, variance])


def test_terms_are_independent_even_if_they_are_one_object():
    term = jl.Jumps(UNIT)
    final = np.asarray(run(term + term).final)
    assert_mean(final[:, None] == np.arange(5), stats.poisson(2).pmf(np.arange(5)))


@pytest.mark.parametrize(
    "measure",
    [jl.Merton(3.0, -0.2, 0.3), CGMY, jl.NIG(5.0, -2.0, 0.8), jl.Stable(0.7, 0.2, 0.1), GAMMA],
    ids=lambda measure: type(measure).__name__,
)
@pytest.mark.slow
def test_compensated_jumps_are_the_levy_process(measure, dtype):
    u, final = np.array([0.5, 2.0, 5.0]), run(jl.Jumps(measure, compensated=True)).final
    assert_characteristic(final, u, np.exp(jl.LevyProcess(measure).exponent(u)), slack=1e-3)


@pytest.mark.optimised
def test_a_linear_size_converges_to_the_law_of_the_sde():
    def sigma(t, x):
        return 1 + 0.5 * jnp.sin(2 * x)

    jumps = jl.Jumps(CGMY, lambda t, x, z: sigma(t, x) * z, compensated=True)
    ends = [run(sde, 0.3, steps=256).final for sde in (jumps, jl.SDE(sigma, jl.LevyProcess(CGMY)))]
    assert stats.ks_2samp(*ends).pvalue > 1e-3


@pytest.mark.slow
def test_small_jumps_keep_their_mean_and_their_curvature(dtype):
    sde, scheme = jl.Jumps(GAMMA, lambda t, x, z: z + 2 * z**2), jl.GaussianSmallJumps(0.3)
    assert_mean(run(sde, steps=1, scheme=scheme).final, 3 / 4 + 2 * 3 / 16)


@pytest.mark.optimised
def test_a_price_multiplied_by_jumps_stays_positive_in_one_long_step():
    measure, scheme = jl.CGMY(1.0, 4.0, 6.0, 1.3), jl.GaussianSmallJumps(0.05)
    sde = jl.Jumps(measure, lambda t, x, z: x * jnp.expm1(z), compensated=True)
    final = run(sde, 2.0, 3.0, 1, scheme=scheme).final
    assert final.min() > 0
    logs = np.log(final / 2)
    variance = 3 * special.gamma(0.7) * (4.0**-0.7 + 6.0**-0.7)
    assert_mean(np.stack([logs, logs**2], 1), [0, variance])


@pytest.mark.optimised
def test_a_time_changed_cgmy_has_its_characteristic_function(dtype):
    clock, u = (2.0, 0.05, 0.4), np.array([2.0, 6.0, 15.0])
    variance = jl.CIR(*([0.0, value] for value in clock))
    jumps = jl.Jumps(CGMY, lambda t, x, z: jnp.array([z, 0.0]), lambda t, x: x[1], compensated=True)
    exponent = np.asarray(jl.LevyProcess(CGMY).exponent(u))
    truth = heston_transform(0.0, *clock, 0.0, 0.05, 1.0, per_variance=exponent)
    assert_characteristic(run(variance + jumps, [0.0, 0.05], steps=64).final[:, 0], u, truth)


@pytest.mark.optimised
def test_marks_are_independent_normals_for_large_and_small_jumps():
    def size(t, x, z, marks):
        return z * marks

    for measure, second in [(UNIT, 1.0), (GAMMA, 3 / 16)]:
        sde, scheme = jl.Jumps(measure, size, marks=3), jl.GaussianSmallJumps(0.1)
        final = np.asarray(run(sde, jnp.zeros(3), steps=64, scheme=scheme).final)
        assert_mean(final[:, :, None] * final[:, None, :], second * np.eye(3), slack=2e-3)


@pytest.mark.optimised
def test_a_compensator_is_averaged_over_the_marks():
    def size(t, x, z, marks):
        return z * (marks[0] + (marks[1] > 0.5))

    chance = stats.norm.sf(0.5)
    final = np.asarray(run(jl.Jumps(jl.Atoms([1.0], [30.0]), size, None, True, 2), steps=1).final)
    assert_mean(np.stack([final, final**2], 1), [0, 30 * (1 + chance)])


def test_a_rate_may_follow_time_on_an_uneven_grid():
    grid = np.array([1.0, 1.1, 1.5, 3.0])
    sde = jl.Jumps(UNIT, rate=lambda t, x: jnp.where(t < 1.1, 5.0, 1.0))
    xs = jl.simulate(sde, 0.0, 3.0, t0=1.0, grid=grid, paths=2**16, key=KEY, save_at="steps").xs
    assert_mean(xs, [0, 0.5, 0.9, 2.4])


MIXED = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Merton(2.0, 0.0, 0.5), 0.0, 1.0)) + jl.Jumps(
    jl.Atoms([1.0], [3.0])
)


@pytest.mark.slow
def test_states_between_grid_times_have_the_right_joint_law():
    times = np.array([0.0, 0.1, 0.2, 0.5, 0.9, 1.0])
    paths = run(MIXED, steps=2, save_at=times)
    moves = np.diff(paths.xs, axis=1) - 3 * np.diff(times)
    assert_mean(moves, 0)
    assert_mean(moves[:, :, None] * moves[:, None, :], np.diag(4.5 * np.diff(times)))


@pytest.mark.slow
def test_a_path_depends_on_nothing_but_its_key_and_number():
    def at(paths=700, **options):
        return run(MIXED, steps=301, paths=paths, **options)

    plain, saved = at(), at(save_at="steps", track={"high": jl.Maximum(), "mean": jl.Average()})
    mesh = jax.make_mesh((4,), ("paths",))
    others = saved, at(save_at=[0.3, 0.95]), at(mesh=mesh), at(1500), jax.jit(at)()
    for other in others:
        np.testing.assert_allclose(np.asarray(other.final)[:700], plain.final, atol=2e-4)
    np.testing.assert_allclose(at(None).final, plain.final[0], atol=2e-4)
    # Under Euler, trackers see the grid alone.
    np.testing.assert_array_equal(saved.tracked["high"], saved.xs.max(1))
    np.testing.assert_allclose(saved.tracked["mean"], saved.xs.mean(1), atol=1e-4)
    np.testing.assert_allclose(at(save_at=[7 / 301, 1.0]).xs, saved.xs[:, [7, 301]], atol=2e-4)


@pytest.mark.optimised
def test_own_starts_and_vmap():
    deaths = jl.Jumps(jl.Atoms([-1.0], [1.0]), rate=population)
    starts = np.tile([3.0, 40.0], 2**13)
    final = run(deaths, jl.PerPath(starts), paths=None).final.reshape(-1, 2)
    assert_mean(final, starts[:2] / np.e)
    batched = jax.vmap(lambda x0: run(deaths, x0, paths=64).final)(starts[:2])
    np.testing.assert_array_equal(batched[1], run(deaths, 40.0, paths=64).final)


@pytest.mark.optimised
def test_no_time_no_rate_and_pickling():
    assert (run(MIXED, 2.0, t1=0.0, paths=4).final == 2).all()
    assert (run(jl.Jumps(jl.Merton(0.0, 0.0, 1.0)), paths=4).final == 0).all()
    model = jl.Heston(2.0, 0.04, 0.3, -0.7) + jl.Jumps(UNIT, rate=population, compensated=True)
    assert jax.tree.all(jax.tree.map(np.array_equal, model, pickle.loads(pickle.dumps(model))))


STOPPED = {
    "must be at least 0.*got -1": jl.Jumps(UNIT, rate=lambda t, x: 2 - 3 * x),
    "must be at least 0.*got nan": jl.Jumps(UNIT, rate=lambda t, x: 9 * jnp.sqrt(0.5 - x)),
    "exploded to": jl.Jumps(UNIT, rate=lambda t, x: 9 * jnp.exp(x)),
    "stopped after 1048576": jl.Jumps(UNIT, rate=lambda t, x: 1 + 40 * x),
    "size must be 0 at z = 0": jl.Jumps(GAMMA, lambda t, x, z: x + z),
    "need size to have one": jl.Jumps(GAMMA, lambda t, x, z: jnp.sign(z) ** 2),
    "one finite slope": jl.Jumps(jl.VarianceGamma(0.2, 0.2, 0.0), lambda t, x, z: jnp.abs(z)),
}


@pytest.mark.parametrize("message", STOPPED)
@pytest.mark.slow
def test_a_path_that_cannot_go_on_is_named_or_marked(message):
    track = {"time": jl.FirstPassage(-5.0)}
    with pytest.raises(ValueError, match=message):
        run(STOPPED[message], steps=16, paths=16)
    paths = run(STOPPED[message], steps=16, paths=16, throw=False, track=track)
    assert (np.isnan(paths.tracked["time"]) == ~paths.ok).all()
    assert not paths.ok.all() and (np.isnan(paths.final) == ~paths.ok).all()


@pytest.mark.optimised
def test_max_jumps_replaces_the_limit():
    scheme = jl.GaussianSmallJumps(max_jumps=2)
    assert_mean(run(jl.Jumps(UNIT), scheme=scheme, throw=False).ok, stats.poisson(1).cdf(2))
    with pytest.raises(ValueError, match="max_jumps=2"):
        run(jl.Jumps(UNIT), scheme=scheme)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(jl.Jumps(CGMY)), "infinite variation.*1.3.*compensated=True"),
        (lambda: jl.Jumps(jl.LevyProcess(CGMY)), "pass its measure"),
        (lambda: jl.Jumps(UNIT, size=1.0), "size must be a callable"),
        (lambda: jl.Jumps(UNIT, rate=2.0), "rate must be a callable"),
        (lambda: jl.Jumps(UNIT, marks=1), "needs a size"),
        (lambda: jl.Jumps(UNIT, compensated="yes"), "True or False"),
        (lambda: run(jl.Jumps(UNIT), [0.0, 0.0]), "needs a size for a state"),
        (lambda: run(jl.Jumps(UNIT, lambda t, x, z: z), [0.0, 0.0]), r"must return \(2,\)"),
        (lambda: run(jl.Jumps(UNIT, lambda x, z: z)), r"size must take \(t, x, z\)"),
        (lambda: run(jl.Jumps(UNIT, lambda t, x, z: x, population), [1.0, 1.0]), "one real number"),
        (lambda: run(jl.Jumps(UNIT), scheme=jl.TabulatedIncrements()), "draws whole steps"),
        (lambda: jl.euler(jl.Jumps(UNIT), 0.0, [0.0, 1.0], ()), "one after another"),
        (lambda: jl.log_likelihood(MIXED, [0.0, 1.0], [0.0, 1.0]), "linear in their noise"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
