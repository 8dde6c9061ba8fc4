"""Every public object can be pickled and deep-copied."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import pytest
from release.models import MODELS

import jaxlevy as jl

KEY = jax.random.key(0)
COPIES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
NEWER = {
    "PerPath": lambda: jl.PerPath({"a": [1.0, 2.0]}),
    "EquationSum": lambda: (
        jl.Drift(jl.Constant(1)) + jl.SDE(jl.Diagonal(jl.Constant(1)), jl.LevyProcess())
    ),
    "Euler": jl.Euler,
    "ramp": lambda: jl.GaussianSmallJumps(ramp=True),
    "relu": lambda: jl.Neural(key=KEY, activation=jax.nn.relu),
    "softplus": lambda: jl.Neural(key=KEY, activation=jax.nn.softplus),
}


@pytest.mark.parametrize("name", [name for name in MODELS | NEWER if name != "Fit"])
def test_a_copy_is_equal(name):
    model = (MODELS | NEWER)[name]()
    for make_copy in COPIES:
        assert eqx.tree_equal(make_copy(model), model)


def test_nig_keeps_both_meanings_of_delta():
    nig = jl.NIG(5.0, 1.0, 2.0)
    expected = nig.delta(0.1)
    for make_copy in COPIES:
        assert make_copy(nig).delta == 2 and make_copy(nig).delta(0.1) == expected


def loss(model, key):
    nig, network = model
    return (nig.alpha - 3) ** 2 + (nig.beta - 1) ** 2 + (nig.delta + network(0.0, 0.0)) ** 2


def calibrate(model, **options):
    return jl.calibrate(loss, model, key=KEY, steps=3, progress=False, **options)


def test_a_copy_of_a_fit_continues_as_the_fit_does():
    start = jl.NIG(5.0, 0.5, 1.0), jl.Neural(2, 1, key=KEY)
    fit = calibrate(start, trainable=lambda model: (model[0].alpha, model[0].delta, model[1]))
    expected = calibrate(fit)
    for make_copy in COPIES:
        assert repr(make_copy(fit)) == repr(fit)
        assert eqx.tree_equal(calibrate(make_copy(fit)).model, expected.model)

    own = calibrate(start, optimizer=optax.sgd(0.01), trainable=lambda model: model[0].alpha)
    later = calibrate(COPIES[1](own), optimizer=optax.sgd(0.01))
    assert len(later.losses) == 6 and later.model[0].beta == jnp.float32(0.5)
    assert 3 < later.model[0].alpha < own.model[0].alpha


def test_an_accuracy_error_keeps_its_estimate():
    sde = jl.SDE(jl.Constant(1), jl.LevyProcess(volatility=1))
    with pytest.raises(jl.AccuracyError) as raised:
        jl.expectation(lambda path: path.final, sde, 0, 1, rmse=1e-5, budget=1e6, key=KEY)
    for make_copy in COPIES:
        again = make_copy(raised.value)
        assert str(again) == str(raised.value)
        assert eqx.tree_equal(again.estimate, raised.value.estimate)
