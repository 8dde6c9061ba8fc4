"""How noisy each estimator of a derivative is, on jump processes whose derivatives are known.

An entry is the deviation of one path's term over the derivative, so n paths have a relative error
of that over the root of n. The score has a baseline. Usage: python benchmarks/gradients.py [--time]
"""

import logging
import math

import harness
import jax
from gradient_models import BATCHES, CASES

PATHS, TIMED_PATHS = 2**19, 2**17


def deviations(case, truth, names, gradient, paths):
    """A cell for each of these parameters."""
    try:
        found = case.derivatives(names, gradient, paths)
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if gradient == "score" or 'gradient="score"' not in str(error):
            raise
        return dict.fromkeys(names, "raises")
    for name, (mean, stderr) in found.items():
        if not abs(mean - truth[name]) <= 5 * stderr:
            raise AssertionError(f"{name} by {gradient} is {mean} ± {stderr}, for {truth[name]}.")
    return {name: f"{found[name][1] * math.sqrt(paths) / abs(truth[name]):.1f}" for name in names}


def time_ratios(case, paths, rounds):
    """A value with its score gradient in all the parameters, over the value alone."""

    def mean(gradient):
        return lambda at, key: case.terms(at, paths=paths, key=key, gradient=gradient).mean()

    sides = jax.jit(jax.value_and_grad(mean("score"))), jax.jit(mean("pathwise"))
    arguments = case.parameters, jax.random.key(0)
    times = [
        [harness.seconds(lambda side=side: side(*arguments)) for side in sides]
        for _ in range(1 + rounds)
    ]
    return [both / value for both, value in times[1:]]  # The first round compiles.


def main(argv=None):
    parser = harness.parser(__doc__, rounds=7)
    parser.add_argument("--time", action="store_true", help="also time the score's gradient")
    arguments = parser.parse_args(argv)
    paths, timed_paths = (max(n // arguments.shrink, 64 * BATCHES) for n in (PATHS, TIMED_PATHS))
    print(harness.machine())
    columns = ["model", "parameter", "derivative", "score", "pathwise"]
    harness.heading(*columns, *["time with the score, over the value's"] * arguments.time)
    for title in harness.select(CASES, arguments.only):
        case = CASES[title]
        truth = case.truth()
        by_score = deviations(case, truth, list(truth), "score", paths)
        for number, name in enumerate(truth):
            # One at a time, since a ramp that one parameter needs would add noise to the others.
            pathwise = deviations(case, truth, [name], "pathwise", paths)[name]
            cells = ["" if number else title, name, f"{truth[name]:.3g}", by_score[name], pathwise]
            if arguments.time:
                ratios = None if number else time_ratios(case, timed_paths, arguments.rounds)
                cells.append(harness.spread(ratios) if ratios else "")
            harness.row(*cells)


if __name__ == "__main__":
    # JAX logs a traceback for each refusal from compiled code.
    logging.getLogger("jax").setLevel(logging.CRITICAL)
    main()
