"""Times and counts that float32 is too coarse for."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_helpers import assert_mean

import jaxlevy as jl

KEY = jax.random.key(20)
UNIT = jl.Atoms([1.0], [1.0])
CLOCK = jl.Drift(jl.Constant(1.0))
# Near this Unix time, float32 numbers are 128 apart.
NOW = 1_750_000_037.0


def run(sde, x0, t1, paths=1024, **options):
    return jl.simulate(sde, x0, t1, paths=paths, key=KEY, **options)


def since_now(t, x):
    return jnp.exp(-(t - NOW) / 20)


@pytest.mark.parametrize("under_jit", [False, True])
@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        ({"steps": 7, "save_at": NOW + np.array([0, 5.5, 40, 210])}, [0, 5.5, 40, 210]),
        ({"steps": 3, "save_at": "steps"}, [0, 70, 140, 210]),
        ({"grid": NOW + np.array([0, 1, 30, 210]), "save_at": "steps"}, [0, 1, 30, 210]),
        ({"steps": 3}, [210]),
    ],
)
def test_saved_times_from_a_late_start_are_those_asked_for(options, seconds, under_jit):
    def call(x0):
        return run(CLOCK, x0, NOW + 210, None, t0=NOW, **options)

    path = pickle.loads(pickle.dumps((jax.jit(call) if under_jit else call)(0.0)))
    assert isinstance(path, jl.Solution) and (path.ts - NOW).tolist() == seconds
    np.testing.assert_allclose(path.xs, seconds, rtol=1e-6)


def test_solutions_from_late_starts_can_be_stacked_and_mapped():
    def call(t0, x0=0.0):
        return run(CLOCK, x0, t0 + 60, None, t0=t0, steps=2, save_at="steps")

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), call(NOW), call(NOW + 60))
    assert (both.ts - NOW).tolist() == [[0, 30, 60], [60, 90, 120]]
    assert (jax.vmap(lambda x0: call(NOW, x0))(jnp.zeros(2)).ts - NOW).tolist() == [[0, 30, 60]] * 2


def test_a_time_after_a_long_burn_in_is_not_moved():
    times, grid = jnp.array([3e-4, 8e-3]), [-1e4, 0, 1e-4, 1e-2, 1]
    after = jl.Drift(lambda t, x: 1.0 * (t >= 0))
    np.testing.assert_allclose(
        run(after, 0.0, 1.0, None, t0=-1e4, grid=grid, save_at=times).xs, times, rtol=1e-5
    )


def test_saved_times_that_float32_would_merge_stay_apart():
    times = [1e8, 1e8 + 1, 1e8 + 2]
    assert run(CLOCK, 0.0, 2e8, None, steps=2, save_at=times).ts.tolist() == times


def test_ordinary_times_stay_jax_arrays():
    ts = run(CLOCK, 0.0, 101.0, None, t0=100.0, steps=300, save_at="steps").ts
    assert isinstance(ts, jax.Array) and ts.dtype == np.float32


@pytest.mark.parametrize("under_jit", [False, True])
def test_an_early_time_is_not_moved_to_a_logarithmic_grid(under_jit):
    def states(times):
        return run(CLOCK, 0.0, 1e5, None, grid=[0, 1e-5, 1e-3, 1, 1e5], save_at=times).xs

    times = jnp.array([4e-6, 2e-5, 9e-4, 0.99])
    np.testing.assert_allclose((jax.jit(states) if under_jit else states)(times), times, rtol=1e-5)


def test_a_logarithmic_grid_must_start_at_t0():
    with pytest.raises(ValueError, match="grid must start at t0=0"):
        run(CLOCK, 0.0, 1e4, grid=jnp.array([1e-4, 1.0, 1e4]))


@pytest.mark.parametrize("edge", [0.3, 0.6, 0.7, 0.9])
def test_times_on_the_grid_are_those_that_a_user_writes(edge, dtype):
    early = jl.Drift(lambda t, x: jnp.array([t < edge, t <= edge], x.dtype))
    final = run(early, [0.0, 0.0], 1.0, None, steps=10).final
    np.testing.assert_allclose(final, [edge, edge + 0.1], rtol=1e-6)


@pytest.mark.parametrize("solver", [jl.Euler(), jl.JumpAdapted()])
def test_passage_times_from_a_late_start_are_exact(solver):
    track = {"tenth": jl.FirstPassage(9.5), "high": jl.Maximum()}
    options = {"t0": NOW, "steps": 1000, "track": track, "solver": solver}
    waits = run(jl.Jumps(UNIT), 0.0, NOW + 50, **options).tracked["tenth"] - NOW
    assert_mean(np.stack([waits, (waits - 10) ** 2], 1), [10, 10], slack=0.05)
    with pytest.raises(ValueError, match=r"passage time is a JAX array.*128 apart.*t0=0"):
        jax.jit(lambda x0: run(jl.Jumps(UNIT), x0, NOW + 50, **options))(0.0)


@pytest.mark.parametrize(
    ("sde", "options"),
    [
        (jl.Drift(since_now), {"steps": 600}),
        (jl.Drift(since_now), {"grid": NOW + np.append(np.arange(5.0), 1e5)}),
        (jl.Jumps(UNIT, rate=since_now), {"steps": 1}),
        (jl.Jumps(UNIT, size=lambda t, x, z: t - NOW), {"steps": 1}),
        (CLOCK, {"steps": 600, "track": {"a": jl.Average(since_now)}}),
        (CLOCK, {"steps": 600, "track": {"a": jl.FirstPassage(0.5, since_now)}}),
    ],
)
def test_a_function_is_not_given_times_that_are_too_coarse(sde, options):
    t1 = options["grid"][-1] if "grid" in options else NOW + 600
    with pytest.raises(ValueError, match=r"reads t.*float32.*128 apart.*t0=0.*jax_enable_x64"):
        run(sde, 0.0, t1, t0=NOW, **options)


def test_the_remedy_works(float64):
    final = run(jl.Drift(since_now), 0.0, NOW + 600, None, t0=NOW, steps=600).final
    assert final == pytest.approx(1 / -np.expm1(-1 / 20))


def test_daily_steps_in_unix_time_need_no_remedy():
    day = 86_400
    days = jl.Drift(lambda t, x: jnp.round((t - NOW) / day) / day)
    assert run(days, 0.0, NOW + 10 * day, None, t0=NOW, steps=10).final == pytest.approx(45)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t0", {"t0": jnp.float32(NOW), "steps": 4}),
        ("save_at", {"t0": NOW, "steps": 4, "save_at": jnp.array([NOW + 150])}),
        ("grid", {"t0": NOW, "grid": jnp.array([NOW, NOW + 150, NOW + 300])}),
    ],
)
def test_times_that_lost_their_digits_on_the_way_in_are_refused(name, options):
    with pytest.raises(ValueError, match=f"{name} came as float32.*128 apart"):
        run(CLOCK, 0.0, NOW + 300, **options)


def test_a_late_start_that_jit_has_rounded_is_refused():
    with pytest.raises(Exception, match="t0 came as float32"):
        jax.jit(lambda t0: run(CLOCK, 0.0, t0 + 300, t0=t0, steps=4).final)(NOW).block_until_ready()


def test_julian_days_in_float32_are_refused_unless_they_are_whole():
    def final(t0, t1):
        return run(CLOCK, 0.0, jnp.float32(t1), None, t0=jnp.float32(t0), steps=4).final

    assert final(2_460_000, 2_460_002) == 2
    with pytest.raises(ValueError, match=r"t0 came as float32.*0.25 apart"):
        final(2_460_000.5, 2_460_000.9)


def test_an_estimate_reads_late_passage_times_in_full():
    paths = run(CLOCK, 0.0, NOW + 600, 8, t0=NOW, steps=600, track={"hit": jl.FirstPassage(49.5)})
    assert jl.estimate(lambda path: path.tracked["hit"] - NOW, paths).value == 50


def test_given_noise_takes_unix_times():
    ts = NOW + np.array([0.0, 1.0, 1.0, 30.0])
    np.testing.assert_allclose(jl.euler(CLOCK, 0.0, ts, ()), ts - NOW, rtol=1e-6)
    with pytest.raises(ValueError, match="reads t"):
        jl.euler(jl.Drift(since_now), 0.0, ts, ())


COUNTING = {
    "deaths": (jl.Jumps(jl.Atoms([-1.0], [1e-5]), rate=lambda t, x: x), 5e7, -500, 500),
    "a share": (jl.Jumps(jl.Atoms([1e-8], [500.0])), 0.75, 500e-8, 500e-16),
    "a driver": (
        jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Atoms([1.0], [500.0]), 500)),
        5e7,
        500,
        500,
    ),
}


@pytest.mark.parametrize("name", COUNTING)
def test_single_members_count_in_a_large_population(name):
    sde, start, mean, variance = COUNTING[name]
    change = np.asarray(run(sde, start, 1.0, 4096, steps=1000).final, float) - start
    assert_mean(change, mean)
    assert change.var() == pytest.approx(variance, rel=0.12)


@pytest.mark.parametrize("births", [5.0, 300.0])
def test_a_count_that_cannot_show_its_change_is_refused(births):
    with pytest.raises(ValueError, match=r"x0 holds 1e\+09.*jax_enable_x64"):
        run(jl.Jumps(jl.Atoms([1.0], [births])), 1e9, 1.0, steps=1)


def test_a_long_path_loses_no_small_step():
    assert run(CLOCK, 1000.0, 10.0, None, steps=10**6).final == pytest.approx(1010, rel=1e-7)


def test_a_jump_to_zero_lands_on_zero():
    growth = jl.Jumps(jl.Merton(50.0, 0.0, 0.3), rate=lambda t, x: 1.0 * (x != 0))
    crash = jl.Jumps(UNIT, size=lambda t, x, z: -x)
    assert_mean(run(growth + crash, 1.0, 1.0, 2**14, steps=1).final == 0, -np.expm1(-1))


def test_a_jump_to_zero_drops_a_remainder():
    creep, crash = jl.Drift(lambda t, x: 5e-8 * x), jl.Jumps(UNIT, size=lambda t, x, z: -x)
    final = np.asarray(run(creep + crash, 1.0, 1.0, steps=1).final)
    assert set(final) == {0, 1}


@pytest.mark.slow
def test_a_rate_that_ignores_the_state_never_explodes():
    rising = jl.Jumps(UNIT, rate=lambda t, x: 8e6 * t**3)
    assert_mean(run(rising, 0.0, 1.0, 8, steps=1000).final, 2e6)


@pytest.mark.slow
def test_a_wait_runs_down_over_many_steps():
    # In one step it falls by a third of the distance between float32's numbers near 1.
    steps, rate = 10**5, 4e-3
    track = {"first": jl.FirstPassage(0.5)}
    jumps = jl.Jumps(UNIT, rate=lambda t, x: jnp.where(t < 1, rate, 1e3) * (x < 1))
    fine, coarse = (
        run(jumps, 0.0, 2.0, 64, steps=n, track=track, solver=jl.JumpAdapted()).tracked["first"]
        for n in (2 * steps, 2)
    )
    np.testing.assert_allclose(fine, coarse, atol=5e-7)


@pytest.mark.slow
def test_the_clock_keeps_time_over_millions_of_jumps_in_a_step():
    assert_mean(run(jl.Jumps(jl.Atoms([1.0], [9e6])), 0.0, 1.0, 8, steps=1).final, 9e6)


@pytest.mark.slow
def test_a_driver_counts_millions_of_jumps_and_refuses_a_sum_that_rounding_would_spoil():
    def total(size):
        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Atoms([size], [9e6])))
        return run(sde, 0.0, 1.0, 8, steps=1, scheme=jl.GaussianSmallJumps(0.0)).final

    assert_mean(total(1.0), 0)
    with pytest.raises(ValueError, match=r"9e\+06 jumps of about 0.1 in one step"):
        total(0.1)


def test_a_likelihood_takes_unix_times_unless_the_equation_reads_them():
    ts, xs, driver = NOW + np.arange(4.0), np.zeros(4), jl.LevyProcess(volatility=1.0)
    plain = jl.SDE(jl.Constant(1.0), driver)
    assert jl.log_likelihood(plain, ts, xs) == pytest.approx(-1.5 * np.log(2 * np.pi))
    with pytest.raises(ValueError, match=r"reads t.*128 apart"):
        jl.log_likelihood(jl.SDE(since_now, driver), ts, xs)
    with pytest.raises(ValueError, match="ts came as float32"):
        jl.log_likelihood(plain, jnp.array(NOW + 600 * np.arange(4.0)), xs)


@pytest.mark.slow
def test_a_population_that_grows_and_settles_has_not_exploded():
    size = 10**5
    births = jl.Jumps(UNIT, rate=lambda t, x: 2 * x)
    deaths = jl.Jumps(jl.Atoms([-1.0], [1.0]), rate=lambda t, x: x * (1 + x / size))
    assert_mean(run(births + deaths, 20.0, 20.0, 16, steps=4).final, size, slack=50)


@pytest.mark.slow
def test_an_explosion_is_stopped_sooner_than_exponential_growth():
    pairs = jl.Jumps(UNIT, rate=lambda t, x: x**2 / 1e5)
    with pytest.raises(ValueError, match="stopped after 131072 of them"):
        run(pairs, 1000.0, 200.0, 16, steps=10**4)
