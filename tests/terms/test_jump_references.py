"""Published and computed values for jump-diffusions. Each case states its own steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jump_values import VALUES
from statistics_helpers import assert_mean

import jaxlevy as jl

KEY = jax.random.key(11)
UNIT = jl.Atoms([1.0], [1.0])


def run(sde, x0, t1, steps, paths=2**17, **options):
    return jl.simulate(sde, x0, t1, steps=steps, paths=paths, key=KEY, **options)


def exponential_jumps(rate, mean):
    return jl.Kou(rate, 1.0, 1 / mean, 1.0)


def call_under(sde, p, steps, paths=2**18):
    """Discounted payoffs, by parity from the put, whose variance is smaller."""
    log_price = np.asarray(run(sde, [0.0, p["v0"]], p["T"], steps, paths).final[:, 0], float)
    put = np.exp(-p["r"] * p["T"]) * np.maximum(p["K"] - p["S0"] * np.exp(log_price), 0)
    return put + p["S0"] * np.exp(-p["q"] * p["T"]) - p["K"] * np.exp(-p["r"] * p["T"])


def heston_with(p, drift=lambda v: 0.0):
    growth = jl.Drift(lambda t, x: jnp.array([p["r"] - p["q"] + drift(x[1]), 0.0]))
    return jl.Heston(p["kappa"], p["theta"], p["xi"], p["rho"]) + growth


def price_jumps(p, intensity, **options):
    measure = jl.Merton(intensity, np.log1p(p["mu_bar"]) - p["sigma_J"] ** 2 / 2, p["sigma_J"])
    return jl.Jumps(measure, lambda t, x, z: jnp.array([z, 0.0]), **options)


def heston(p):
    if p["K"] == p["S0"]:
        return call_under(heston_with(p), p, steps=128)
    log_price = run(heston_with(p), [0.0, p["v0"]], p["T"], 128, 2**19).final[:, 0]
    return np.maximum(p["S0"] * np.exp(log_price) - p["K"], 0)


def bates(p):
    sde = heston_with(p, lambda v: -p["lam"] * p["mu_bar"]) + price_jumps(p, p["lam"])
    return call_under(sde, p, steps=64)


def affine(p):
    sde = heston_with(p, lambda v: -p["lam1"] * v * p["mu_bar"])
    return call_under(sde + price_jumps(p, p["lam1"], rate=lambda t, x: x[1]), p, steps=64)


def svcj(p):
    centre = np.log((1 + p["mu_bar"]) * (1 - p["rho_J"] * p["mu_v"])) - p["sigma_J"] ** 2 / 2

    def size(t, x, z, marks):
        return jnp.array([centre + p["rho_J"] * z + p["sigma_J"] * marks[0], z])

    jumps = jl.Jumps(exponential_jumps(p["lam"], p["mu_v"]), size, marks=1)
    return call_under(heston_with(p, lambda v: -p["lam"] * p["mu_bar"]) + jumps, p, steps=16)


def bns(p):
    growth = p["r"] - p["q"] - p["lam"] * p["a"] * p["rho"] / (p["b"] - p["rho"])
    diffusion = jl.SDE(
        lambda t, x: jnp.array([jnp.sqrt(x[1]), 0.0]),
        jl.LevyProcess(volatility=1.0),
        lambda t, x: jnp.array([growth - x[1] / 2, -p["lam"] * x[1]]),
    )
    measure = exponential_jumps(p["a"] * p["lam"], 1 / p["b"])
    jumps = jl.Jumps(measure, lambda t, x, z: jnp.array([p["rho"] * z, z]))
    return call_under(diffusion + jumps, p, steps=64)


def ou(p):
    alpha = p.get("alpha", 0.0)
    measure = jl.TemperedStable(0.0, p["c"], 1.0, p["b"], alpha, alpha)
    sde = jl.Drift(lambda t, x: -p["lam"] * x) + jl.Jumps(measure)
    return np.exp(-p["u"] * run(sde, p["x0"], p["T"], 512, 2**16).final)


def hawkes_counts(p, alpha=None):
    alpha = p["alpha"] if alpha is None else alpha
    decay = jl.Drift(lambda t, x: jnp.array([0.0, p["beta"] * (p["mu"] - x[1])]))
    events = jl.Jumps(UNIT, lambda t, x, z: jnp.array([z, alpha * z]), lambda t, x: x[1])
    return run(decay + events, [0.0, p["mu"]], p["T"], 256).final[:, 0]


def hawkes_variance(p):
    counts = np.asarray(hawkes_counts(p), float)
    return (counts - counts.mean()) ** 2


def hawkes_gradient(p):
    return jax.jacfwd(lambda alpha: hawkes_counts(p, alpha))(p["alpha"])


def jdcev_prices(p):
    # The hazard is unbounded near 0, where default is all but certain.
    def hazard(s):
        return jnp.where(s > 0, p["b"] + p["c"] * p["a"] ** 2 * s ** (2 * p["beta"]), 0)

    def drift(t, s):
        return jnp.where(s > 0, (p["r"] + hazard(jnp.maximum(s, 0.5))) * s, 0)

    def sigma(t, s):
        return jnp.where(s > 0, p["a"] * jnp.abs(s) ** (p["beta"] + 1), 0)

    default = jl.Jumps(UNIT, lambda t, s, z: -s, lambda t, s: jnp.minimum(hazard(s), 1e4))
    sde = jl.SDE(sigma, jl.LevyProcess(volatility=1.0), drift) + default
    return np.asarray(run(sde, p["S0"], p["T"], 128, 2**18).final, float)


def dimerisation(p):
    def pairs(t, d):
        return p["k1"] * (100 - 2 * d) * (99 - 2 * d) / 2

    sde = jl.Jumps(UNIT, rate=pairs) + jl.Jumps(jl.Atoms([-1.0], [p["k2"]]), rate=lambda t, d: d)
    return run(sde, p["D0"], p["T"], steps=1).final


def ruin(p):
    claims = jl.Jumps(exponential_jumps(p["lam"], p["m"]), lambda t, x, z: -z)
    sde, track = jl.Drift(jl.Constant(p["c"])) + claims, {"low": jl.Minimum()}
    return run(sde, p["u"], p["T"], 1, solver=jl.JumpAdapted(), track=track).tracked["low"] < 0


def stable_exit(p):
    measure = jl.Stable(p["alpha"], p["c"], p["c"])
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(measure))
    track = {"up": jl.FirstPassage(1.0), "down": jl.FirstPassage(-1.0)}
    times = run(sde, p["x0"], 16.0, 256, 2**15, solver=jl.JumpAdapted(), track=track).tracked
    return np.minimum(times["up"], times["down"])


def kou(p):
    return jl.Kou(p["lam"], p["p"], p["eta_up"], p["eta_down"])


def kou_passage(p):
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(None, p["mu"], p["sigma"])) + jl.Jumps(kou(p))
    track = {"high": jl.Maximum()}
    return (
        run(sde, 0.0, p["T"], 1, 2**20, solver=jl.JumpAdapted(), track=track).tracked["high"]
        >= p["b"]
    )


def extremes_of_price(p, driver, steps):
    """The discount, and the last, the highest and the lowest price."""
    drift = jl.Constant(p["r"] - p["q"] - driver.cumulant(1.0))
    track = {"high": jl.Maximum(), "low": jl.Minimum()}
    sde = jl.SDE(jl.Constant(1.0), driver, drift)
    paths = run(sde, 0.0, p["T"], steps, 2**18, solver=jl.JumpAdapted(), track=track)
    logs = paths.final, paths.tracked["high"], paths.tracked["low"]
    return np.exp(-p["r"] * p["T"]), *(p["S0"] * np.exp(np.asarray(v, float)) for v in logs)


def kou_lookback(p):
    discount, last, high, _ = extremes_of_price(p, jl.LevyProcess(kou(p), 0.0, p["sigma"]), steps=1)
    return discount * (np.maximum(high, p["M0"]) - last)


def cgmy(p):
    return jl.LevyProcess(jl.CGMY(p["C"], p["G"], p["M"], p["Y"]))


def cgmy_passage(p):
    return extremes_of_price(p, cgmy(p), steps=64)[3] <= p["H"]


def priced(p, driver, option):
    model = jl.finance.LocalLevy(p["S0"], 1.0, driver, rates=p["r"], dividends=p["q"])
    return jl.finance.price(model, option, paths=2**19, key=KEY)


def down_and_out(p):
    return jl.finance.Barrier(p["K"], p["T"], level=p["H"], kind="down-and-out", dates=None)


def vg_lookback(p):
    driver = jl.LevyProcess(jl.VarianceGamma(sigma=p["sigma"], nu=p["nu"], theta=p["theta"]))
    return priced(p, driver, jl.finance.Lookback(None, p["T"], dates=None))


def nig_barrier(p):
    return priced(p, jl.LevyProcess(jl.NIG(p["alpha"], p["beta"], p["delta"])), down_and_out(p))


HESTON = ["andersen-I-K100", "andersen-I-K140", "andersen-II-K100", "broadie-kaya-1", "lewis-K100"]
CASES = {f"heston-{name}": heston for name in HESTON} | {
    "bates-broadie-kaya": bates,
    "svcj-broadie-kaya": svcj,
    "affine-intensity-in-variance": affine,
    "bns-gamma-ou-schoutens": bns,
    "ou-gamma-driver-laplace": ou,
    "ou-tempered-stable-0.8-laplace": ou,
    "hawkes-mean": hawkes_counts,
    "hawkes-variance": hawkes_variance,
    "hawkes-mean-gradient": hawkes_gradient,
    "jdcev-survival": lambda p: jdcev_prices(p) > 0,
    "jdcev-call": lambda p: np.exp(-p["r"] * p["T"]) * np.maximum(jdcev_prices(p) - p["K"], 0),
    "dimerisation-mean": dimerisation,
    "ruin-u0-c1.1-T100": ruin,
    "ruin-u100-c1.0-T1000": ruin,
    "stable-exit-alpha0.5": stable_exit,
    "stable-exit-alpha1.5": stable_exit,
    "kou-first-passage-mu0.1": kou_passage,
    "kou-lookback-put": kou_lookback,
    "vg-lookback-call": vg_lookback,
    "nig-down-and-out-call": nig_barrier,
    "cgmy-down-and-out-call": lambda p: priced(p, cgmy(p), down_and_out(p)),
    "cgmy-first-passage": cgmy_passage,
}
# What the steps and the cutoff may cost, as a share of the value.
SLACK = {"stable": 0.02, "nig": 0.01, "cgmy": 0.01}


def test_every_reference_value_has_a_case():
    assert set(VALUES) == set(CASES)


@pytest.mark.default_code
@pytest.mark.parametrize("name", CASES)
def test_reference_value(name):
    value, parameters = VALUES[name]
    result = CASES[name](parameters)
    slack = SLACK.get(name.split("-")[0], 0.005) * value
    if isinstance(result, jl.Estimate):
        assert abs(result.value - value) <= 3 * result.stderr + slack
    else:
        assert_mean(result, value, sigmas=3, slack=slack)
