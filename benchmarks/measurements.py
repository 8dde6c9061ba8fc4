"""What `against_release.py` measures, written so that release 0.2.0 can run it too."""

import contextlib
import functools
import resource
import sys
import time

import equinox as eqx
import harness
import jax
import jax.numpy as jnp
import models
import numpy as np
import parameters as p

import jaxlevy as jl


def final(sde, key, paths, steps=p.STEPS, x0=p.START):
    return jl.simulate(sde, x0, 1.0, steps=steps, paths=paths, key=key).final


def weighted(weights, driver):
    return jl.SDE(lambda t, x: weights[0] + weights[1] / (1 + x * x), driver)


def hawkes(parameters, key, paths):
    sde, x0 = models.hawkes(*parameters), jnp.array([0.0, parameters[0]])
    return jl.simulate(sde, x0, p.HAWKES_HORIZON, steps=p.STEPS, paths=paths, key=key).final


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


class Repeated:
    """Calls that are timed once they are compiled. Each method returns the call."""

    def __init__(self, shrink, is_release):
        self.shrink, self.is_release = shrink, is_release
        self.paths, self.key = p.PATHS // shrink, jax.random.key(0)
        self.merton = jl.SDE(p.sigma, models.merton())

    def _keyed(self, function, jit=True):
        return functools.partial(jax.jit(function) if jit else function, self.key)

    def nig(self, jit):
        sde = jl.SDE(p.sigma, models.nig())
        return self._keyed(lambda key: final(sde, key, self.paths), jit)

    def starts(self, jit):
        def run(starts, key):
            return final(self.merton, key, self.paths, x0=jl.PerPath(starts))

        starts = jnp.linspace(0.5, 1.5, self.paths)
        return functools.partial(jax.jit(run) if jit else run, starts, self.key)

    def _of_variance(self, transform):
        def variance(weights, driver, key):
            return final(weighted(weights, driver), key, self.paths).var()

        arguments = jnp.array([0.5, 0.5]), models.merton(), self.key
        return functools.partial(jax.jit(transform(variance)), *arguments)

    def value(self):
        return self._of_variance(lambda variance: variance)

    def gradient(self, wrt):
        argnums = ("sigma", "driver").index(wrt)
        return self._of_variance(functools.partial(jax.value_and_grad, argnums=argnums))

    def _of_mean_count(self, transform):
        def mean_count(parameters, key):
            return hawkes(parameters, key, self.paths)[:, 0].mean()

        return functools.partial(jax.jit(transform(mean_count)), jnp.array(p.HAWKES), self.key)

    def hawkes_value(self):
        return self._of_mean_count(lambda mean_count: mean_count)

    def hawkes_gradient(self):
        return self._of_mean_count(jax.value_and_grad)

    def neural(self, width):
        sde = jl.SDE(jl.Neural(width, key=jax.random.key(1)), models.merton())
        return self._keyed(lambda key: final(sde, key, self.paths // 4))

    def assets(self, count):
        sde, x0 = models.assets(count), jnp.full(count, p.START)
        paths = max(self.paths // 8, 256)
        return self._keyed(lambda key: final(sde, key, paths, x0=x0), jit=False)

    def xla(self, model):
        """The release has no other backend."""
        simulations = {
            "Merton": lambda key: final(self.merton, key, self.paths),
            "Hawkes": lambda key: hawkes(p.HAWKES, key, self.paths),
        }
        run = self._keyed(simulations[model])

        def call():
            with contextlib.nullcontext() if self.is_release else jl.backend("xla"):
                return run()

        return call

    def own_vmap(self):
        one_path = jax.vmap(lambda key: final(self.merton, key, None))
        return self._keyed(lambda key: one_path(jax.random.split(key, self.paths)))

    def long_path(self):
        return self._keyed(lambda key: final(self.merton, key, None, 10**6 // self.shrink))

    def small_call(self):
        return self._keyed(lambda key: final(self.merton, key, 256, 16), jit=False)


class Once:
    """Costs that a process pays only once. Each method returns its figures, by unit."""

    def __init__(self, shrink):
        self.shrink, self.paths, self.key = shrink, p.PATHS // shrink, jax.random.key(0)
        self.compilations, self.first = 0, None
        jax.monitoring.register_event_duration_secs_listener(self._count)

    def _count(self, event, duration, **details):
        self.compilations += event == "/jax/core/compile/backend_compile_duration"

    def _cost(self, call):
        """Compilers use several threads, so the CPU time can exceed the wait."""
        start = time.process_time()
        return {"s": harness.seconds(call), "CPU-s": time.process_time() - start}

    def _eager(self, sigma, paths, steps=p.STEPS):
        return self._cost(lambda: final(jl.SDE(sigma, models.merton()), self.key, paths, steps))

    def first_call(self):
        """The next four each change one thing in this call, so they need it to have been made."""
        if self.first is None:
            self.sigma = lambda t, x: 0.5 + 0.5 / (1 + x * x)
            self.first = self._eager(self.sigma, self.paths)
            # Otherwise a count of 0 could mean only that JAX has renamed the event.
            assert self.compilations, "No compilation was seen."
        return self.first

    def same_text(self):
        self.first_call()
        before = self.compilations
        wait = self._eager(lambda t, x: 0.5 + 0.5 / (1 + x * x), self.paths)["s"]
        return {"s": wait, "XLA compilations": self.compilations - before}

    def new_sigma(self):
        self.first_call()
        return self._eager(lambda t, x: 0.7 + 0.2 * jnp.tanh(x), self.paths)

    def new_steps(self):
        self.first_call()
        return {"s": self._eager(self.sigma, self.paths, steps=200)["s"]}

    def new_paths(self):
        self.first_call()
        return {"s": self._eager(self.sigma, 20_000 // self.shrink)["s"]}

    def first_gradient(self):
        """The README's example. XLA compiles on several threads, so this counts CPU time."""

        @eqx.filter_value_and_grad
        def variance(sde):
            return final(sde, self.key, 10_000 // self.shrink, 64).var()

        def run():
            driver = jl.LevyProcess(models.cgmy().measure, volatility=0.2)
            return variance(jl.SDE(lambda t, x: 1 / (1 + x**2), driver))

        return {"CPU-s": harness.seconds(run, clock=time.process_time)}

    def many_terms(self, count):
        def run():
            return final(models.ring(count), self.key, 1024, steps=1, x0=jnp.full(count, 5.0))

        return self._cost(run)

    def scaling(self, gradient, more_paths, more_steps):
        """How the cost of a compiled call grows. The memory is the whole process's."""

        def cost(paths, steps):
            def variance(weights, key):
                return final(weighted(weights, models.merton()), key, paths, steps).var()

            run = jax.jit(jax.value_and_grad(variance) if gradient else variance)
            call = functools.partial(run, jnp.array([0.5, 0.5]), self.key)
            return min(harness.seconds(call) for _ in range(4)), peak_gigabytes()

        time_before, memory_before = cost(self.paths, p.STEPS)
        time_after, memory_after = cost(more_paths * self.paths, more_steps * p.STEPS)
        return {
            "times the time": time_after / time_before,
            "times the peak memory": memory_after / memory_before,
            "GB": memory_after,
        }

    def memory(self):
        def variance(weights, key):
            return final(weighted(weights, models.merton()), key, 10**6 // self.shrink, 1000).var()

        assert np.isfinite(jax.jit(jax.grad(variance))(jnp.array([0.5, 0.5]), self.key)).all()
        return {"GB": peak_gigabytes()}
