import re
import runpy
import signal
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxlevy as jl
from jaxlevy._core.derivatives import refuse_derivative


def calibrate(loss, model, steps=300, **options):
    return jl.calibrate(loss, model, key=jax.random.key(0), steps=steps, progress=False, **options)


def towards(*targets):
    """A loss that pulls the leading leaves of a model to these values."""

    def loss(model, key):
        pairs = zip(jax.tree.leaves(model), targets, strict=False)
        return sum(jnp.sum((leaf / target - 1) ** 2) for leaf, target in pairs)

    return loss


def noisy(x, key):
    return (x - 3 + jax.random.normal(key, dtype=x.dtype)) ** 2


class TestRecovery:
    """The data come from NumPy and SciPy, and the tolerances from their standard errors."""

    @pytest.mark.optimised
    def test_sigma_and_drift(self):
        rng, count = np.random.default_rng(0), 4000
        today = rng.uniform(0.3, 3, count)
        tomorrow = today + (0.5 - 0.4 * today) + 0.2 * today**1.5 * rng.normal(size=count)

        def loss(sde, key):
            forecasts = jl.simulate(sde, today, 1.0, steps=1, paths=16, key=key).final
            return jl.losses.crps(forecasts / today**1.5, tomorrow / today**1.5)

        start = jl.SDE(jl.Power(1.0, 0.5), jl.LevyProcess(volatility=1.0), jl.Affine(0.0, 0.0))
        sde = calibrate(loss, start, 400, trainable=lambda sde: (sde.sigma, sde.drift)).model
        # The data give the scale and the exponent to 0.003 and 0.02. The draws add as much.
        assert_allclose(sde.sigma.scale, 0.2, atol=0.02)
        assert_allclose(sde.sigma.exponent, 1.5, atol=0.1)
        assert_allclose([sde.drift.intercept, sde.drift.slope], [0.5, -0.4], atol=0.04)
        assert sde.driver.volatility is start.driver.volatility

    @pytest.mark.optimised
    def test_jump_rate_and_sizes_through_simulation(self):
        rng, count = np.random.default_rng(1), 20_000
        jumps = rng.poisson(0.7, count)
        variance = 0.1**2 * jumps + 0.05**2
        data = -0.4 * (jumps - 0.7) + np.sqrt(variance) * rng.normal(size=count)

        def loss(driver, key):
            samples = jl.increments(driver, 1.0, steps=1, paths=2048, key=key)[:, 0]
            return jl.losses.characteristic_distance(samples, data, np.arange(1.0, 21))

        start = jl.LevyProcess(jl.Merton(1.2, -0.3, 0.2), volatility=0.1)
        driver = calibrate(loss, start, trainable=lambda d: (d.measure, d.volatility)).model
        assert_allclose([driver.measure.rate, driver.measure.mean], [0.7, -0.4], rtol=0.06)
        assert_allclose([driver.measure.std, driver.volatility], [0.1, 0.05], rtol=0.15)

    @pytest.mark.slow
    def test_daily_nig_from_a_start_in_the_wrong_units(self, dtype):
        alpha, beta, delta, drift = 50.0, -15.0, 0.008, 4e-4
        law = scipy.stats.norminvgauss(alpha * delta, beta * delta, scale=delta)
        data = law.rvs(100_000, random_state=2) - law.mean() + drift
        frequencies = np.geomspace(5, 400, 12)
        target = np.exp(1j * data[:, None] * frequencies).mean(0)

        def loss(driver, key):
            return jnp.mean(jnp.abs(driver.exponent(frequencies) / np.log(target) - 1) ** 2)

        driver = calibrate(loss, jl.LevyProcess(jl.NIG(5.0, 0.0, 0.1)), 500).model
        assert driver.drift.dtype == dtype
        assert_allclose([driver.measure.alpha, driver.measure.delta], [alpha, delta], rtol=0.08)
        assert_allclose(driver.measure.beta, beta, rtol=0.15)
        assert_allclose(driver.drift, drift, atol=4.5 * data.std() / np.sqrt(len(data)))

    def test_neural_weights(self):
        xs = jnp.linspace(-2, 2, 41)

        def loss(sigma, key):
            values = jax.vmap(lambda x: sigma(0.0, x))(xs)
            return jnp.mean((values - 0.2 - 1 / (1 + xs**2)) ** 2)

        fit = calibrate(loss, jl.Neural(key=jax.random.key(1), time_dependent=False), 500)
        assert np.sqrt(fit.losses[-1]) < 0.01

    @pytest.mark.optimised
    def test_quickstart(self, tmp_path, capsys):
        example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "quickstart.py"))
        example["main"](tmp_path / "fit.png")
        found = dict(re.findall(r"\b([kmg]) = ([\d.]+)", capsys.readouterr().out))
        # Maximum likelihood with SciPy gives g = 1.99 ± 0.09, k = 0.035 and m = 15.7. The
        # error of m is about a day's move over k sqrt(1258), which is 1.
        assert_allclose(float(found["g"]), 1.99, atol=0.18)
        assert_allclose(float(found["k"]), 0.035, atol=0.01)
        assert_allclose(float(found["m"]), 15.7, atol=2)
        assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


class TestScales:
    @pytest.mark.parametrize("unit", [1e-25, 1e25])
    def test_sizes_and_the_unit_of_the_loss_do_not_matter(self, unit):
        start = (1e-4, 100.0, 0.0, 0.0, 1.0, 50.0, np.array([2e-6, 300.0]))
        targets = (3e-4, 250.0, -2e-6, 4e3, -20.0, 0.5, np.array([-1e-6, 100.0]))
        fit = calibrate(lambda model, key: unit * towards(*targets)(model, key), start, 400)
        assert_allclose(np.hstack(fit.model), np.hstack(targets), rtol=1e-3)

    def test_positive_parameters_cross_orders_of_magnitude(self, dtype):
        fit = calibrate(towards(0.01, 1000.0, 0.05, -3.0), jl.CGMY(1.0, 1.0, 5.0, 1.5))
        assert_allclose(jax.tree.leaves(fit.model), [0.01, 1000, 0.05, -3], rtol=1e-3)

    def test_a_zero_with_no_slope_at_the_start_is_fitted(self):
        xs = np.linspace(-1, 1, 9, dtype=np.float32)

        def loss(model, key):
            return jnp.mean((model["a"] * jnp.exp(model["b"] * xs) - 2 * np.exp(xs)) ** 2)

        fit = calibrate(loss, {"a": 0.0, "b": 0.0})
        assert_allclose([fit.model["a"], fit.model["b"]], [2, 1], rtol=1e-3)


class TestNoiselessLosses:
    @staticmethod
    def valley(point, key):
        """Rosenbrock's, which a descent that ignores curvature crawls along."""
        return 100 * (point[1] - point[0] ** 2) ** 2 + (point[0] - 3) ** 2

    def test_a_curved_valley(self, dtype):
        fit = calibrate(self.valley, (-1.2, 1.0), 160)
        assert_allclose(fit.model, [3, 9], rtol=1e-3)
        assert len(fit.losses) == 160 and fit.stopped is None

    def test_a_refused_point_only_shortens_a_step(self):
        def loss(point, key):
            return self.valley(point, key) + jnp.where(point[0] > 3.0001, jnp.nan, 0)

        fit = calibrate(loss, (-1.2, 1.0), 200)
        assert fit.stopped is None and np.isfinite(fit.losses).all()
        assert_allclose(fit.model, [3, 9], rtol=1e-2)

    def test_a_noisy_loss_gets_a_fresh_key_to_the_end(self):
        assert len(set(calibrate(noisy, 1.0, 40).losses.tolist())) == 40


class TestDomains:
    @pytest.mark.parametrize("sign", [-1, 1])
    def test_no_step_reaches_an_open_bound(self, dtype, sign):
        model = (jl.CGMY(1, 5, 5, 1.5), jl.NIG(2, 1, 1), jl.Meixner(1, 0, 1), jl.Stable(1, 1, 1))

        def loss(model, key):
            return sign * (model[0].G - model[0].Y + model[1].beta + model[2].b + model[3].alpha)

        fit = calibrate(loss, model, 40, optimizer=optax.sign_sgd(5.0))
        assert fit.stopped is None
        for measure in fit.model:
            type(measure)(*jax.tree.leaves(measure))  # The constructor checks the domain.
        assert_allclose(fit.model[2].b, -sign * np.pi, rtol=1e-5)
        assert_allclose(fit.model[1].beta / fit.model[1].alpha, -sign, rtol=1e-5)

    @pytest.mark.parametrize(
        ("name", "target", "edge"), [("alpha", 1.0, 4.0), ("beta", -20.0, -10.0)]
    )
    def test_one_of_two_coupled_parameters(self, name, target, edge):
        fit = calibrate(
            lambda nig, key: (getattr(nig, name) - target) ** 2,
            jl.NIG(10.0, -4.0, 1.0),
            trainable=lambda nig: getattr(nig, name),
        )
        assert abs(fit.model.beta) < fit.model.alpha
        expected = {"alpha": 10, "beta": -4, name: edge}
        assert_allclose([fit.model.alpha, fit.model.beta], list(expected.values()), rtol=1e-3)

    def test_a_start_on_a_closed_bound_stays(self):
        model = (jl.Atoms([1.0, 2.0], [0.0, 1.0]), jl.LevyProcess(jl.Kou(1.0, 1.0, 5.0, 5.0)))
        fit = calibrate(towards(*[0.5] * 8), model)
        assert_allclose(fit.model[0].rates, [0, 0.5], rtol=1e-3)
        assert (fit.model[1].measure.p_up, fit.model[1].volatility) == (1, 0)
        assert "held on a bound: [1].measure.p_up, [1].volatility" in repr(fit)


class TestTrainable:
    def test_other_leaves_are_concrete_and_carry_no_tangent(self):
        def loss(nig, key):
            assert float(nig.alpha) == 3
            return (nig.delta - refuse_derivative(nig.beta, "beta has a tangent")) ** 2

        fit = calibrate(loss, jl.NIG(3.0, 2.0, 1.0), trainable=lambda nig: nig.delta)
        assert_allclose(float(fit.model.delta), 2, rtol=1e-4)

    @pytest.mark.parametrize(
        ("trainable", "knots"),
        [(None, [1, 2]), (lambda s: s, [1, 2]), (lambda s: (s.knots, s.values), [3, 5])],
    )
    def test_knots_move_only_when_named(self, trainable, knots):
        loss = towards(np.array([3.0, 5.0]), 4.0)
        fit = calibrate(loss, jl.Spline([1, 2], [1, 1e-9]), trainable=trainable)
        assert_allclose(np.r_[fit.model.knots, fit.model.values], [*knots, 4, 4], rtol=1e-3)

    def test_a_python_float_in_a_module_moves_only_when_named(self):
        class Model(eqx.Module):
            array: jax.Array
            setting: float

        model = Model(jnp.array(1.0), 1.0)
        assert calibrate(towards(2, 2), model, 5).model.setting == 1
        fit = calibrate(towards(2, 2), model, trainable=lambda m: m.setting)
        assert_allclose([fit.model.array, fit.model.setting], [1, 2], rtol=1e-4)


class TestLoop:
    def test_one_compilation_and_a_fresh_key_each_step(self, capsys):
        compilations = []

        def listen(event, *_, fun_name="", **__):
            if event.endswith("backend_compile_duration"):
                compilations.append(fun_name)

        def loss(x, key):
            return jax.random.uniform(key) + 0 * x

        key = jax.random.PRNGKey(3)
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            fit = jl.calibrate(loss, 1.0, key=key, steps=700)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        assert sum("_descend" in name for name in compilations) == 1
        expected = jax.vmap(lambda i: loss(0, jax.random.fold_in(key, i)))(jnp.arange(700))
        assert_array_equal(fit.losses, expected)
        assert "700/700" in capsys.readouterr().err

    @pytest.mark.parametrize(
        "optimizer",
        [
            optax.noisy_sgd(0.05, eta=1e-6, key=0),
            optax.lbfgs(),
            optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(0.1, 300))),
        ],
        ids=["sgd with a key", "lbfgs", "chain"],
    )
    def test_own_optimizer(self, optimizer):
        fit = calibrate(towards(2.0, -0.2, 0.5), jl.Merton(1.0, -0.1, 0.2), optimizer=optimizer)
        assert_allclose(jax.tree.leaves(fit.model), [2, -0.2, 0.5], rtol=0.03)

    def test_a_loss_on_a_mesh_is_traced_once(self):
        mesh, traces = jax.sharding.Mesh(jax.devices(), ("paths",)), []

        def loss(sigma, key):
            traces.append(None)
            sde = jl.SDE(sigma, jl.LevyProcess(volatility=1.0))
            final = jl.simulate(sde, 0.0, 1.0, steps=1, paths=512, key=key, mesh=mesh).final
            return jl.losses.price_distance(final**2, 4.0)

        assert_allclose(calibrate(loss, jl.Constant(1.0), 150).model.value, 2, rtol=0.03)
        assert len(traces) == 1

    def test_continuing_equals_one_long_run(self):
        whole = calibrate(noisy, 1.0, 50, optimizer=optax.adam(0.05))
        parts = calibrate(noisy, calibrate(noisy, 1.0, 20, optimizer=optax.adam(0.05)), 30)
        assert_allclose(parts.losses, whole.losses, rtol=1e-6)
        assert_allclose(parts.model, whole.model, rtol=1e-6)

    def test_continuing_keeps_the_selection_and_sees_edits(self):
        loss = towards(5.0, 5.0)
        first = calibrate(loss, (1.0, 1.0), 10, trainable=lambda model: model[0])
        assert_allclose(calibrate(loss, first).model, [5, 1], rtol=1e-4)
        edited = calibrate(loss, eqx.tree_at(lambda fit: fit.model[0], first, 10.0), 1)
        assert_allclose(edited.losses, [*first.losses, 1 + 0.8**2], rtol=1e-6)
        both = calibrate(loss, first, trainable=lambda model: model)
        assert_allclose(both.model, [5, 5], rtol=1e-4)

    def test_summary_and_saving(self, tmp_path):
        start = jl.NIG(2.0, 0.5, 1.0)
        fit = calibrate(towards(3.0, 1.0, 2.0), start)
        assert repr(fit).startswith("Fit: 300 steps, loss 0.611111 -> ")
        assert re.search(r"\n  delta +2 +\(from 1\)", repr(fit))
        eqx.tree_serialise_leaves(tmp_path / "nig.eqx", fit.model)
        assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "nig.eqx", start), fit.model)


class TestOptimisersThatReadTheParameters:
    @staticmethod
    def alone(loss, params, optimizer, steps):
        def step(carry, _):
            updates, state = optimizer.update(jax.grad(loss)(carry[0], None), *carry[::-1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]

    @pytest.mark.parametrize(
        "optimizer",
        [
            optax.adafactor(0.02),
            optax.lars(1.0),
            pytest.param(optax.contrib.momo(), marks=pytest.mark.slow),
            pytest.param(optax.contrib.schedule_free_adamw(0.5), marks=pytest.mark.slow),
            pytest.param(
                optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01)), marks=pytest.mark.slow
            ),
        ],
        ids=["adafactor", "lars", "momo", "schedule-free", "sam"],
    )
    def test_parameters_grow_and_shrink_manyfold(self, optimizer):
        fit = calibrate(towards(0.5, -0.3, 0.05), jl.Merton(2.0, -0.1, 0.2), optimizer=optimizer)
        assert_allclose(jax.tree.leaves(fit.model), [0.5, -0.3, 0.05], rtol=0.03)

    @pytest.mark.parametrize("optimizer", [optax.lamb(2e-3), optax.fromage(2e-3)], ids=range(2))
    def test_steps_in_proportion_to_a_norm_are_those_of_optax(self, optimizer, dtype):
        start = jl.NIG(50.0, -10.0, 0.01), jl.CGMY(1.0, 5.0, 5.0, 1.2), jnp.array(-3.0)
        loss = towards(100.0, -2.0, 1e-3, 3.0, 1.0, 1.0, 0.1, -9.0)
        options = {"optimizer": optimizer, "trainable": lambda m: (m[0].beta, m[0].delta, *m[1:])}
        found = jax.tree.leaves(calibrate(loss, start, 200, **options).model)
        expected = jax.tree.leaves(self.alone(loss, start, optimizer, 200))
        assert_allclose(found[1:], expected[1:], rtol=2e-3)

    def test_weight_decay_shrinks_towards_zero(self):
        start = jl.Merton(200.0, -0.1, 0.2), jl.Neural(key=jax.random.key(0))
        optimizer = optax.adamw(0.01, weight_decay=0.1)
        fit = calibrate(lambda model, key: 0 * model[0].rate, start, 500, optimizer=optimizer)
        for found, first in zip(*map(jax.tree.leaves, (fit.model, start)), strict=True):
            if eqx.is_inexact_array(first):
                assert_allclose(found, first * 0.999**500, rtol=1e-3, atol=1e-7)


class TestStopping:
    @pytest.mark.parametrize(
        ("trouble", "reason"),
        [
            (lambda x: jnp.where(x > 5, jnp.nan, 0), "The loss was NaN"),
            (lambda x: jnp.where(x > 5, jnp.inf, 0), "The loss was infinite"),
            (lambda x: jnp.where(x > 5, 0, 0 * jnp.sqrt(5 - x)), r"gradient was NaN .* in \[0\]"),
            (lambda x: 0 * eqx.error_if(x, x > 5, "Too large."), "Too large"),
        ],
    )
    def test_a_bad_step_keeps_the_last_good_model(self, trouble, reason):
        with pytest.warns(RuntimeWarning, match=reason) as caught:
            fit = calibrate(lambda model, key: trouble(model[0]) - model[0], (1.0,))
        assert str(caught[0].message) == fit.stopped
        assert f"at step {len(fit.losses)}." in fit.stopped and fit.stopped in repr(fit)
        assert 4 < fit.model[0] <= 5
        assert_allclose(fit.losses[-1], -fit.model[0], rtol=1e-6)

    def test_a_fault_in_simulate_names_its_step(self):
        def loss(x0, key):
            sde = jl.SDE(lambda t, x: 0 * jnp.sqrt(5 - x), jl.LevyProcess())
            return -jl.simulate(sde, x0, 1.0, steps=1, key=key).final

        with pytest.warns(RuntimeWarning, match=r"step \d+\. The state stopped being finite"):
            fit = calibrate(loss, 1.0)
        assert 4 < fit.model <= 5
        assert_allclose(fit.losses[-1], -fit.model, rtol=1e-6)

    def test_a_bad_first_step_returns_the_start(self):
        with pytest.warns(RuntimeWarning, match="step 0.*starting model"):
            fit = calibrate(lambda nig, key: nig.alpha * jnp.nan, start := jl.NIG(3.0, 0.7, 1.0))
        assert eqx.tree_equal(fit.model, start) and len(fit.losses) == 0
        assert repr(fit).startswith("Fit: 0 steps\n")

    def test_an_interrupted_fit_can_be_continued(self):
        calls = []

        def interrupt_once(_):
            calls.append(None)
            if len(calls) == 20:
                signal.raise_signal(signal.SIGINT)
            return np.float32(0)

        def loss(x, key):
            zero = jax.pure_callback(interrupt_once, np.float32(0), jax.lax.stop_gradient(x))
            return noisy(x, key) + zero

        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.warns(RuntimeWarning, match="interrupted"):
                fit = calibrate(loss, 1.0, 1000, optimizer=optax.adam(0.05))
        finally:
            signal.signal(signal.SIGINT, handler)
        assert 0 < len(fit.losses) < 100
        fit = calibrate(loss, fit, 100 - len(fit.losses))
        assert fit.stopped is None
        whole = calibrate(noisy, 1.0, 100, optimizer=optax.adam(0.05))
        assert_allclose(fit.model, whole.model, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"key": 0}, TypeError, "key must be one key"),
        ({"loss": 1.0}, TypeError, "loss must be a function"),
        ({"loss": lambda m, key: jnp.ones(3)}, TypeError, r"one real scalar.*\(3,\)"),
        ({"loss": lambda m, key: (m.drift, 1)}, TypeError, "one real scalar, got a tuple"),
        ({"loss": lambda m, key: jl.losses.crps([1, 2], [np.nan])}, ValueError, r"observed\[0\]"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be an Optax"),
        ({"trainable": "drift"}, TypeError, "trainable must be a function"),
        ({"trainable": lambda m: 2 * m.drift}, TypeError, "computes nothing"),
        ({"trainable": lambda m: True}, TypeError, "It returned True"),
        ({"trainable": lambda m: m.volatility}, ValueError, "volatility, which starts at 0"),
        ({"model": (1, 2.0), "trainable": lambda m: m[0]}, TypeError, "must be a float"),
        ({"model": lambda t, x: x}, ValueError, "nothing to fit"),
        ({"model": {"a": np.nan}}, ValueError, r"\['a'\] must be finite"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {"loss": towards(1.0), "model": jl.LevyProcess(), "key": jax.random.key(0)}
    with pytest.raises(error, match=message):
        jl.calibrate(**{**arguments, "steps": 1, "progress": False, **change})


def test_a_gradient_that_is_only_rounding_moves_nothing():
    points = np.linspace(1.0, 2.0, 50, dtype=np.float32)

    def loss(model, key):
        x = points + model["idle"]
        cancels = jnp.mean(
            jnp.sin(x) ** 2 + jnp.cos(x) ** 2 + jnp.exp(x) * jnp.exp(1 - x) - np.e - 1
        )
        return (model["a"] + cancels - 3) ** 2 + 1e-9 * (model["faint"] - 2) ** 2

    for idle in (0.0, 0.3):
        start = {name: jnp.float32(x) for name, x in dict(a=1, faint=1, idle=idle).items()}
        assert 0 < abs(jax.jit(jax.grad(loss))(start, None)["idle"]) < 1e-5
        fit = calibrate(loss, start).model
        assert_allclose([fit["a"], fit["faint"]], [3, 2], rtol=1e-2)
        assert fit["idle"] == start["idle"]


def test_a_failed_check_in_the_loss_logs_nothing(caplog):
    def loss(s, key):
        return -jl.LevyProcess(jl.Kou(1, 0.5, 2, 2)).cumulant(s) * 0 - s

    with pytest.warns(RuntimeWarning, match="exponential moment"):
        fit = calibrate(loss, jnp.float32(0))
    assert 1 < fit.model < 2
    assert not caplog.records
