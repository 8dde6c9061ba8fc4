import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_num_cpu_devices", 4)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(scope="session", autouse=True)
def end_on_a_sound_callback():
    """At exit, JAX waits for each device's last program with a callback, and repeats its error."""
    yield
    sound = jax.jit(lambda x: jax.pure_callback(lambda x: x, x, x))
    for device in jax.devices():
        sound(jax.device_put(np.float32(0), device)).block_until_ready()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run the test in each precision."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("default_code"):
            item.add_marker("optimised")
        if item.get_closest_marker("optimised"):
            item.add_marker("slow")


def pytest_collection_finish():
    """Tracing makes many objects. Collecting them less often, with no source lines, is quicker."""
    gc.freeze()
    gc.set_threshold(100_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """JAX 0.10 still has XLA's older code generator, which compiles twice as fast.

    Splitting a program between threads only adds work when each core has its own worker.
    """
    if config.option.markexpr != "default_code" and jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests spend nearly all their time compiling, and do without the optimiser."""
    jax.config.update("jax_disable_most_optimizations", not item.get_closest_marker("optimised"))


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory, worker_id):
    """Many modules need the same tables, so one run's workers keep what they compile on disk."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()


@pytest.fixture
def reference_file():
    """Find a file of real quotes, or skip the test."""

    def find(name):
        default = Path(__file__).parents[2] / "shared" / "data"
        path = Path(os.environ.get("JAXLEVY_REFERENCE_DATA", default)) / name
        if not path.exists():
            pytest.skip(f"{name} is absent; set JAXLEVY_REFERENCE_DATA to its folder")
        return path

    return find
