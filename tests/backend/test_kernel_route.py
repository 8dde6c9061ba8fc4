"""Which backend runs a program, and how a kernel lives in its process."""

import contextlib
import gc
import os
import subprocess
import sys
import textwrap
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl
from jaxlevy._backend import ffi, launch, machine, map_in_threads, mapping, over_paths, threads
from jaxlevy._backend.choice import chosen

ONE = np.float32(1)


def scaled(number, _, scale):
    return scale * scale * number.astype(scale.dtype)


def run(scale, function=scaled, paths=100, **options):
    return over_paths(function, paths, None, scale, **options)


def fresh(function=scaled):
    """The same function, of which nothing is cached."""
    return lambda *args: function(*args)


def holds_kernel(function, *args):
    return ffi.TARGET in jax.jit(function).lower(*args).as_text()


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_choice_is_in_the_key_of_jit_and_holds_for_derivatives_and_threads():
    jitted = jax.jit(run)
    for name, expected in (("auto", True), ("xla", False), ("kernel", True)):
        with jl.backend(name):
            assert (ffi.TARGET in jitted.lower(ONE).as_text()) == expected
            assert map_in_threads(lambda _: chosen.value, range(4)) == [name] * 4
            pull = jax.vjp(run, ONE)[1]
        assert holds_kernel(pull, jnp.ones(100)) == expected


@pytest.mark.parametrize("name", ["numba", None, ["xla"]])
def test_a_bad_name(name):
    with pytest.raises(ValueError, match='must be "auto", "kernel" or "xla", got'):
        jl.backend(name)


def with_an_eigenvalue(number, _, scale):
    return jnp.linalg.eigvalsh(jnp.eye(2) * scaled(number, _, scale))[0]


def with_a_callback(number, _, scale):
    jax.debug.callback(lambda _: None, scale)
    return scaled(number, _, scale)


@pytest.mark.parametrize("reason", ["eigh", "side effect", "llvmlite", "interface is 1.0"])
def test_what_the_kernel_cannot_run_goes_to_xla(reason, monkeypatch):
    function = fresh(
        {"eigh": with_an_eigenvalue, "side effect": with_a_callback}.get(reason, scaled)
    )
    if reason == "llvmlite":
        for name in [name for name in sys.modules if name.startswith("jaxlevy._backend.kernel.")]:
            monkeypatch.delitem(sys.modules, name)
        monkeypatch.setitem(sys.modules, "llvmlite", None)
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    if reason.startswith("interface"):
        monkeypatch.setattr(ffi, "version", lambda: (1, 0))
    for call in (run, jax.jit(run, static_argnums=1)):
        np.testing.assert_allclose(call(2 * ONE, function), 4 * np.arange(100), rtol=1e-6)
        with jl.backend("kernel"), pytest.raises(ValueError, match=f"cannot run .*{reason}"):
            call(ONE, function)


def test_a_wide_matrix_goes_to_xla_unless_the_user_insists():
    def path(number, _, matrix):
        return jax.lax.fori_loop(0, 3, lambda _, x: matrix @ jnp.tanh(x), matrix[0] * number).sum()

    for name, expected in (("auto", False), ("kernel", True)):
        with jl.backend(name):
            assert holds_kernel(lambda matrix: run(matrix, path), jnp.eye(512)) == expected


def test_a_callback_runs_even_if_no_result_is_used():
    seen = []

    def path(number, _, scale):
        jax.debug.callback(lambda number: seen.append(int(number)), number)
        return scale

    jax.jit(lambda scale: (run(scale, path, 3), None)[1])(ONE)
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2]


def test_exports_hold_no_kernel_and_chunks_for_their_platform():
    jitted = jax.jit(jax.grad(lambda scale: run(scale, paths=2**16).mean()))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jitted, platforms=[platform])(ONE).mlir_module()
        assert "custom_call" not in text and "while" not in text and "<65536xui32>" in text
        with jl.backend("kernel"), pytest.raises(ValueError, match="only on a CPU"):
            jax.export.export(jitted, platforms=[platform])(ONE)
    exported = jax.export.export(jitted, platforms=["cpu", "cuda"])(ONE)
    assert ffi.TARGET not in exported.mlir_module() and "<1024xui32>" in exported.mlir_module()
    assert exported.call(ONE) == pytest.approx(2**16 - 1)
    with jl.backend("kernel"), pytest.raises(ValueError, match="export cannot hold"):
        jax.export.export(jitted)(ONE)


def test_an_export_with_a_symbolic_number_of_groups():
    scales = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(run)))(scales)
    np.testing.assert_array_equal(exported.call(jnp.ones(3)), np.tile(np.arange(100), (3, 1)))


@pytest.mark.parametrize("name", ["kernel", "xla"])
def test_another_number_of_paths_compiles_nothing(name, monkeypatch):
    def gradient(paths):
        values, pull = jax.vjp(lambda scale: run(scale, paths=paths), ONE)
        np.testing.assert_array_equal(values, np.arange(paths))
        assert pull(np.ones(paths, np.float32))[0] == pytest.approx(paths * (paths - 1), rel=1e-5)

    many = 2**17 * machine.cores()
    with jl.backend(name):
        gradient(many)
        monkeypatch.setattr("jaxlevy._backend.kernel.build.build", None)
        with compilations() as seen:
            gradient(many + 77)
    assert not seen


@pytest.mark.parametrize("name", ["kernel", "xla"])
def test_the_progress_bar_ends_full(name, capsys):
    mesh = jax.make_mesh((2,), ("d",))
    shown = lambda scale, **options: run(scale, paths=3000, progress=True, **options)  # noqa: E731
    with jl.backend(name):
        for call in (shown, jax.jit(shown), lambda scale: shown(scale, mesh=mesh)):
            call(ONE).block_until_ready()
            jax.effects_barrier()
            assert "3.00k/3.00k" in capsys.readouterr().err.split("\r")[-1]


def test_sums_repeat_exactly_when_called_from_several_threads(float64, monkeypatch):
    monkeypatch.setattr(launch, "_BRIEF_SECONDS", 0)
    for module in (launch, threads):
        monkeypatch.setattr(module, "cores", lambda: 3)
    weights = np.random.default_rng(0).normal(size=10_001)
    gradient = jax.grad(lambda scale: run(scale, paths=10_001) @ weights)

    def repeat(call):
        with jax.enable_x64(True), jl.backend("kernel"):
            return {float(call(np.float64(0.3))) for _ in range(10)}

    with ThreadPoolExecutor(4) as pool:
        (found,) = set.union(*pool.map(repeat, [gradient, jax.jit(gradient)] * 2))
    assert found == pytest.approx(0.6 * weights @ np.arange(10_001), rel=1e-11)


def test_a_job_stays_on_the_calling_thread_only_while_it_is_brief(monkeypatch):
    now, cost, callers = [0.0], [1e-6], []

    def run_task(*_):
        now[0] += cost[0]
        callers.append(threading.current_thread() is threading.main_thread())

    clock = SimpleNamespace(thread_time=lambda: now[0], perf_counter=lambda: now[0])
    monkeypatch.setattr(launch, "time", clock)
    launcher = launch.Launcher(SimpleNamespace(run=run_task, lanes=1, scratch=0), {})
    for cost[0], here in ((1e-6, 0), (1e-6, 4), (1.0, 1), (1.0, 0)):
        callers.clear()
        launcher(1, 4, 0, [])
        assert (len(callers), sum(callers)) == (4, here)


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    assert map_in_threads(lambda n: 2 * n, range(50)) == list(range(0, 100, 2))
    together = threading.Barrier(3, timeout=60)
    assert sorted(map_in_threads(lambda _: together.wait(), range(3))) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        map_in_threads(lambda n: 1 / (n - 7), range(50))


def test_an_error_in_the_handler_is_raised_and_the_next_call_works(monkeypatch):
    def no_memory(*_):
        raise MemoryError("no room for scratch")

    jitted = jax.jit(lambda scale: run(scale))
    with monkeypatch.context() as patch:
        patch.setattr(launch, "aligned_empty", no_memory)
        with pytest.raises(jax.errors.JaxRuntimeError, match=r"MemoryError.*no room for scratch"):
            jitted(ONE).block_until_ready()
    assert jitted(ONE)[7] == 7


def test_a_kernel_lives_just_as_long_as_its_executable():
    def forget():
        mapping._slot.cache_clear()
        ffi._keep_recent.cache_clear()
        jax.clear_caches()
        gc.collect()

    before = set(ffi._callees)
    compiled = jax.jit(lambda scale: run(scale, fresh(), 1234)).lower(ONE).compile()
    (kernel,) = (weakref.ref(ffi._callees[name].func.kernel) for name in set(ffi._callees) - before)
    forget()
    assert compiled(ONE)[7] == 7
    del compiled
    forget()
    assert kernel() is None


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, np.inf),
        ({"cpu/c/cpu.cfs_quota_us": "50000\n", "cpu/c/cpu.cfs_period_us": "100000\n"}, 0.5),
    ],
)
def test_the_limits_of_a_container(files, expected, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": "3:cpu,cpuacct:/c\n0::/a/b\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.cpu_quota(str(tmp_path)) == expected
    monkeypatch.setattr(machine, "cpu_quota", lambda: expected)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert machine.cores() == min(8, np.ceil(expected))


PRELUDE = """
import faulthandler, os, signal, sys, threading, time
import jax, numpy as np
from jax import lax
from jaxlevy._backend import backend, launch, over_paths

launch._BRIEF_SECONDS = 0  # Always on threads, which `once_running` waits for.

def endless(number, _, scale):
    return lax.while_loop(lambda x: x > 0, lambda x: x * scale, scale + number)

def run(scale):
    with backend("kernel"):
        return over_paths(endless, 1000, None, scale)

def once_running(action):
    def watch():
        while not any(thread.name == "jaxlevy" for thread in threading.enumerate()):
            time.sleep(0.05)
        time.sleep(0.05)
        action()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    return watcher

faulthandler.dump_traceback_later(60, exit=True)
signal.signal(signal.SIGINT, signal.default_int_handler)
interrupt = lambda: os.kill(os.getpid(), signal.SIGINT)
FOR_EVER, BRIEFLY = np.float32(1), np.float32(0)
queued = jax.jit(lambda scale: jax.numpy.sin(run(scale)).sum() + scale)
"""


def in_a_new_process(script, **environment):
    """A kernel that fails to stop runs into the timeout."""
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    options = {"capture_output": True, "text": True, "timeout": 120}
    return subprocess.run(command, env=os.environ | environment, **options)


posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


@posix
@pytest.mark.slow
def test_ctrl_c_stops_an_endless_path():
    done = in_a_new_process("""
        inline = jax.jit(lambda scale: jax.pure_callback(lambda x: x, scale, queued(scale)))
        for call in (run, inline):
            try:
                once_running(interrupt)
                try:
                    call(FOR_EVER).block_until_ready()
                finally:
                    time.sleep(0)
            except KeyboardInterrupt:
                print("stopped", float(call(BRIEFLY).sum()))
        once_running(interrupt)
        queued(queued(FOR_EVER)).block_until_ready()
    """)
    assert done.stdout == "stopped 0.0\n" * 2, done.stderr
    assert done.returncode == -2 and "KeyboardInterrupt" in done.stderr


@posix
@pytest.mark.slow
def test_fork_and_an_exit_with_work_in_the_queue():
    done = in_a_new_process("""
        run(BRIEFLY)
        if not os.fork():
            signal.alarm(30)
            os._exit(7 + int(np.asarray(run(BRIEFLY)).sum()))
        print(os.waitstatus_to_exitcode(os.wait()[1]))
        watcher = once_running(lambda: None)
        queued(queued(FOR_EVER))
        watcher.join()
    """)
    assert (done.stdout, done.returncode) == ("7\n", 0), done.stderr


@pytest.mark.slow
def test_the_disk_cache_in_a_new_process(tmp_path):
    script = """
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        print(float(queued(BRIEFLY)), any("cache_misses" in event for event in events))
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    outputs = [in_a_new_process(script, **cache).stdout for _ in range(2)]
    assert outputs == ["0.0 True\n", "0.0 False\n"]
