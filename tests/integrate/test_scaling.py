"""Sharding, several processes, other platforms and bounded memory."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl
from jaxlevy import finance
from jaxlevy._backend import chunks, devices_of

KEY = jax.random.key(7)
EXAMPLE = Path(__file__).parents[2] / "examples" / "distributed.py"


def run(theta, key=KEY, paths=1001, steps=5, **options):
    scale, rate = theta
    driver = jl.LevyProcess(jl.Atoms([0.3], jnp.asarray(rate)[None]), volatility=0.2)
    sde = jl.SDE(lambda t, x: scale / (1 + x**2), driver)
    return jl.simulate(sde, 1, 1, steps=steps, paths=paths, key=key, **options)


@pytest.mark.slow
def test_a_mesh_changes_neither_paths_nor_gradients():
    def results(mesh):
        def loss(theta):
            solution = run(theta, mesh=mesh, save_at=[0.3], track={"high": jl.Maximum()})
            return solution.final.var() + solution.tracked["high"].mean(), solution

        return jax.jit(jax.grad(loss, has_aux=True))((1.0, 3.0))

    sharded, alone = results(jax.make_mesh((3,), ("paths",))), results(None)
    for ours, expected in zip(jax.tree.leaves(sharded), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6)


def test_paths_stay_on_their_devices_and_errors_still_raise():
    mesh = jax.make_mesh((2, 2), ("rows", "columns"))

    def final(volatility):
        sde = jl.SDE(jl.Constant(1), jl.LevyProcess(None, 0, volatility))
        return jl.simulate(sde, 0, 1, steps=2, paths=4096, key=KEY, mesh=mesh).final

    assert [shard.data.shape for shard in final(1.0).addressable_shards] == [(1024,)] * 4
    for context in (mesh, jax.sharding.Mesh(mesh.devices, mesh.axis_names)):
        with jax.set_mesh(context):
            inside = np.asarray(jax.jit(final)(1.0))
        # Two steps of size 1 can cancel, and leave their rounding: one program may fuse the sum.
        np.testing.assert_allclose(inside, final(1.0), rtol=1e-6, atol=2.5e-7)
    with pytest.raises(Exception, match=r"volatility .* -1"):
        jax.jit(final)(-1.0).block_until_ready()


@pytest.mark.slow
def test_a_gradient_from_a_mesh_can_update_the_model():
    def loss(sde, mesh):
        return jl.simulate(sde, 1, 1, steps=2, paths=101, key=KEY, mesh=mesh).final.var()

    def descend(mesh):
        sde = jl.SDE(jl.Affine(1, 0.1), jl.LevyProcess(volatility=1))
        gradient = jax.jit(jax.grad(lambda sde: loss(sde, mesh)))
        for _ in range(2):
            sde = jax.tree.map(lambda value, slope: value - 0.1 * slope, sde, gradient(sde))
        return jax.tree.leaves(sde)

    np.testing.assert_allclose(descend(jax.make_mesh((2,), ("paths",))), descend(None), atol=1e-5)


@pytest.mark.optimised
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy setting would send the loopback connection elsewhere.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment)
    processes = [
        subprocess.Popen([sys.executable, EXAMPLE, address, "2", index], **options)
        for index in "01"
    ]
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    expected = jax.jit(jax.value_and_grad(runpy.run_path(str(EXAMPLE))["variance"]))(1.0)
    for process, (output, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
        devices, *values = map(float, output.splitlines()[-1].split()[1::2])
        assert devices == 2
        np.testing.assert_allclose(values, expected, rtol=1e-4)


EXPORTED = {
    "default": {},
    "tabulated": {"scheme": jl.TabulatedIncrements()},
    "Sobol": {"source": jl.Sobol()},
    "in time order": {"solver": jl.JumpAdapted(), "track": {"high": jl.Maximum()}},
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("options", EXPORTED.values(), ids=EXPORTED)
@pytest.mark.slow
def test_export_has_no_callback_and_no_float64(platform, options):
    def loss(sde, key):
        return jl.simulate(sde, 1, 1, steps=300, paths=4096, key=key, **options).final.var()

    def both(sde_leaves, key):
        sde = jax.tree.unflatten(structure, sde_leaves)
        return loss(sde, key), jax.tree.leaves(jax.grad(loss)(sde, key))

    sde = jl.SDE(jl.Affine(1, 0.1), jl.LevyProcess(jl.CGMY(1, 5, 5, 1.5)))
    if "solver" in options:
        sde += jl.CIR(1, 1, 0.3) + jl.Jumps(jl.Atoms([1.0], [1.0]), rate=jl.Affine(1, 0.1))
    leaves, structure = jax.tree.flatten(sde)
    exported = jax.export.export(jax.jit(both), platforms=[platform])(leaves, KEY)
    program = [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in program)
    assert not [line for line in program if "callback" in line or "f64>" in line]
    assert all("HIGHEST" in line for line in program if ".dot_general" in line)


@pytest.mark.parametrize("options", EXPORTED.values(), ids=EXPORTED)
@pytest.mark.slow
def test_an_export_for_a_tpu_reads_no_bits_of_a_float64(float64, options):
    def final(rate):
        sde = jl.SDE(jl.Constant(1), jl.LevyProcess(jl.CGMY(rate, 5, 5, 1.5))) + jl.CIR(1, 1, 0.3)
        sde += jl.Drift(lambda t, x: t)
        return jl.simulate(sde, 1, rate, steps=4, paths=64, key=KEY, **options).final

    lines = jax.export.export(jax.jit(final), platforms=["tpu"])(1.0).mlir_module().splitlines()
    casts = [line for line in lines if "bitcast_convert" in line]
    assert casts and not [line for line in casts if "f64>" in line]


@pytest.mark.optimised
def test_traced_times_take_no_more_memory_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(chunks, "_chunk_size", lambda *_: 2**16)

    def memory(traced):
        def saved(key, t1):
            sde, ts = jl.SDE(jl.Constant(1), jl.LevyProcess(volatility=1)), np.linspace(0, 1, 200)
            end = t1 if traced else 1.0
            return jl.simulate(sde, 0, end, steps=10**4, paths=10**5, key=key, save_at=ts).xs

        with jl.backend("xla"):
            return jax.jit(saved).lower(KEY, 1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(True) < 2 * memory(False), (memory(True), memory(False))


def test_paths_and_errors_follow_the_default_device(monkeypatch):
    with jax.default_device(jax.devices()[2]):
        assert devices_of(None) == [jax.devices()[2]]
    with jax.default_device("cpu"):
        assert devices_of(None) == jax.devices()[:1]
    # On a machine with a TPU, code that is sent to the CPU still raises.
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(Exception, match="must be positive"), jax.default_device("cpu"):
        jax.jit(lambda spot: finance.black_scholes(spot, [1] * 7, 1, 0.2))(-1.0).block_until_ready()


def test_a_neural_coefficient_asks_for_full_precision():
    def loss(weight):
        sigma = eqx.tree_at(lambda n: n.mlp.layers[0].weight, jl.Neural(key=KEY), weight)
        sde = jl.SDE(sigma, jl.LevyProcess(volatility=1))
        return jl.simulate(sde, 0, 1, steps=2, paths=8, key=KEY).final.sum()

    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["tpu"])(jnp.ones((16, 2)))
    products = [line for line in exported.mlir_module().splitlines() if ".dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.optimised
def test_a_gradient_stores_no_paths():
    def loss(scale):
        sde = jl.SDE(lambda t, x: scale / (1 + x**2), jl.LevyProcess(volatility=1))
        return jl.simulate(sde, 1, 1, steps=100_000, paths=10**6, key=KEY).final.var()

    memory = jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50e6


def test_importing_starts_no_backend_and_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxlevy, jaxlevy.analysis, jaxlevy.finance, jaxlevy.plot, sys
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)
