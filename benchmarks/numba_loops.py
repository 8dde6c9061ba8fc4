"""Each model as the loop that a careful user of Numba would write, on two threads.

A block of paths advances together: its noise is drawn first, and then its step is a loop with no
dependent chain, which LLVM vectorises. Normals are NumPy's ziggurat, in float64.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import parameters as p
import scipy.integrate

THREADS = 2
BLOCK = 128

_pool = ThreadPoolExecutor(THREADS)
_compile = numba.njit(fastmath=True, nogil=True, error_model="numpy")
_sigma, _drift = _compile(p.sigma), _compile(p.drift)


def _on_threads(loop, out, *args):
    """Each thread fills its own rows of `out`, so nothing is copied afterwards."""
    shares = zip(np.random.default_rng(0).spawn(THREADS), np.array_split(out, THREADS), strict=True)
    for job in [_pool.submit(loop, rng, rows, *args) for rng, rows in shares]:
        job.result()
    return out


@_compile
def _draw(rng, dz, law, dt):
    """Fill `dz` with increments of a compensated jump diffusion.

    Laid end to end, the cells are one Poisson process. So exponential waiting times place the
    jumps, and a cell with none costs no test.
    """
    drift, deviation = -law.rate * law.mean * dt, law.volatility * math.sqrt(dt)
    if deviation == 0:
        dz[:] = drift
    else:
        for i in range(len(dz)):
            dz[i] = drift + deviation * rng.standard_normal()
    gap = 1 / (law.rate * dt)
    cell = gap * rng.standard_exponential()
    while cell < len(dz):
        dz[int(cell)] += law.mean + law.std * rng.standard_normal()
        cell += gap * rng.standard_exponential()


@_compile
def _merton(rng, final, steps, sigma, table):
    noise = np.empty(BLOCK)
    for first in range(0, len(final), BLOCK):
        x = final[first : first + BLOCK]
        x[:], dz = p.START, noise[: len(x)]
        for step in range(steps):
            _draw(rng, dz, p.MERTON, 1 / steps)
            for i in range(len(x)):
                x[i] += sigma(table, step, x[i]) * dz[i]


@_compile
def _plain(table, step, x):
    return _sigma(0.0, x)


def merton(paths, steps):
    return _on_threads(_merton, np.empty(paths), steps, _plain, None)


@_compile
def _power(table, step, x):
    # The C library's power is much cheaper in float32, which is all that the other side has.
    return p.POWER_SCALE * np.float32(abs(x)) ** np.float32(p.POWER_EXPONENT)


def power(paths, steps):
    return _on_threads(_merton, np.empty(paths), steps, _power, None)


_LOW, _CELLS = p.KNOTS[0], len(p.KNOTS) - 1
_PER_WIDTH = _CELLS / (p.KNOTS[-1] - _LOW)


@_compile
def _locate(x):
    """The cell of `x` and how far along it lies. The knots are even, so there is no search."""
    position = min(max((x - _LOW) * _PER_WIDTH, 0.0), _CELLS - 1e-9)
    cell = np.uint32(position)  # An unsigned index needs no test for wrapping around.
    return cell, position - cell


@_compile
def _spline(cubics, step, x):
    cell, u = _locate(x)
    return cubics[cell, 0] + u * (cubics[cell, 1] + u * (cubics[cell, 2] + u * cubics[cell, 3]))


def spline(paths, steps):
    """Hermite cubics with central slopes, as coefficients of the position in a cell."""
    rise, slope = np.diff(p.SPLINE_VALUES), np.gradient(p.SPLINE_VALUES)
    left, right = slope[:-1], slope[1:]
    powers = [p.SPLINE_VALUES[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    return _on_threads(_merton, np.empty(paths), steps, _spline, np.column_stack(powers))


@_compile
def _surface(lines, step, x):
    cell, u = _locate(x)
    return lines[step, cell, 0] + u * lines[step, cell, 1]


def surface(paths, steps):
    """Time is interpolated once for each step, which leaves a line in each cell."""
    times = np.arange(steps) / steps
    values = np.column_stack([np.interp(times, p.TIMES, column) for column in p.SURFACE_VALUES.T])
    lines = np.stack([values[:, :-1], np.diff(values)], axis=-1)
    return _on_threads(_merton, np.empty(paths), steps, _surface, lines)


@_compile
def _tracked(rng, out, steps):
    dt = 1 / steps
    for first in range(0, len(out), BLOCK):
        size = min(BLOCK, len(out) - first)
        x, high, dz = np.full(size, p.START), np.full(size, p.START), np.empty(size)
        for _ in range(steps):
            _draw(rng, dz, p.MERTON, dt)
            for i in range(size):
                x[i] += _drift(0.0, x[i]) * dt + _sigma(0.0, x[i]) * dz[i]
                high[i] = max(high[i], x[i])
        for i in range(size):
            out[first + i, 0], out[first + i, 1] = x[i], high[i]


def tracked(paths, steps):
    """Merton with a drift: the final states, and the maxima."""
    return tuple(_on_threads(_tracked, np.empty((paths, 2)), steps).T)


@_compile
def _saved(rng, xs, steps):
    for first in range(0, len(xs), BLOCK):
        rows = xs[first : first + BLOCK]
        x, dz = np.full(len(rows), p.START), np.empty(len(rows))
        rows[:, 0] = p.START
        for step in range(steps):
            _draw(rng, dz, p.MERTON, 1 / steps)
            for i in range(len(x)):
                x[i] += _sigma(0.0, x[i]) * dz[i]
            for i in range(len(x)):
                rows[i, step + 1] = x[i]


def saved(paths, steps):
    """Whole Merton paths, in the other side's layout and precision."""
    return _on_threads(_saved, np.empty((paths, steps + 1), np.float32), steps)


@_compile
def _assets(rng, final, steps, laws):
    for first in range(0, len(final), BLOCK):
        size = min(BLOCK, len(final) - first)
        state, dz = np.full((len(laws), size), p.START), np.empty(size)
        for _ in range(steps):
            for asset in range(len(laws)):
                law, x = laws[asset], state[asset]
                _draw(rng, dz, p.JumpDiffusion(law[0], law[1], law[2], law[3]), 1 / steps)
                for i in range(size):
                    x[i] += _sigma(0.0, x[i]) * dz[i]
        for i in range(size):
            for asset in range(len(laws)):
                final[first + i, asset] = state[asset, i]


def assets(paths, steps, count):
    return _on_threads(_assets, np.empty((paths, count)), steps, np.array(p.assets(count)))


@_compile
def _bates(rng, final, steps):
    speed, mean, volatility, correlation = p.BATES_VARIANCE
    shared, own = volatility * correlation, volatility * math.sqrt(1 - correlation**2)
    dt = 1 / steps
    for first in range(0, len(final), BLOCK):
        size = min(BLOCK, len(final) - first)
        log_price, variance = np.zeros(size), np.full(size, mean)
        normal, other, jumps = np.empty(size), np.empty(size), np.empty(size)
        for _ in range(steps):
            for i in range(size):
                normal[i], other[i] = rng.standard_normal(), rng.standard_normal()
            _draw(rng, jumps, p.BATES_JUMPS, dt)
            for i in range(size):
                v = max(variance[i], 0.0)
                root = math.sqrt(v * dt)
                log_price[i] += (p.BATES_DRIFT - v / 2) * dt + root * normal[i] + jumps[i]
                variance[i] += speed * (mean - v) * dt + root * (
                    shared * normal[i] + own * other[i]
                )
        for i in range(size):
            final[first + i, 0], final[first + i, 1] = log_price[i], variance[i]


def bates(paths, steps):
    return _on_threads(_bates, np.empty((paths, 2)), steps)


@_compile
def _bates_quadratic_exponential(rng, final, steps):
    """Andersen's step with his martingale correction, and his central weights."""
    speed, mean, volatility, rho = p.BATES_VARIANCE
    dt = 1 / steps
    decay = math.exp(-speed * dt)
    of_old = volatility**2 * decay * (1 - decay) / speed
    constant = mean * (volatility * (1 - decay)) ** 2 / (2 * speed)
    of_new, own = (
        dt * (speed * rho / volatility - 0.5) / 2 + rho / volatility,
        dt * (1 - rho**2) / 2,
    )
    tilt = of_new + own / 2
    for first in range(0, len(final), BLOCK):
        size = min(BLOCK, len(final) - first)
        log_price, variance, new = np.zeros(size), np.full(size, mean), np.empty(size)
        normal, other, jumps = np.empty(size), np.empty(size), np.empty(size)
        psi, cumulant = np.empty(size), np.empty(size)
        for _ in range(steps):
            for i in range(size):
                normal[i], other[i] = rng.standard_normal(), rng.standard_normal()
            _draw(rng, jumps, p.BATES_JUMPS, dt)
            # The usual branch has no test, so that it is vectorised. The rare one overwrites it.
            for i in range(size):
                m = mean + (variance[i] - mean) * decay
                psi[i] = (variance[i] * of_old + constant) / (m * m)
                centre = m * math.sqrt(max(1 - psi[i] / 2, 0.0))
                new[i] = (math.sqrt(centre) + math.sqrt(m - centre) * normal[i]) ** 2
                cumulant[i], jumps[i] = centre, jumps[i] + p.BATES_DRIFT * dt
                normal[i] = normal[i] if psi[i] > 1.5 else 1 - 2 * tilt * (m - centre)
            for i in range(size):
                if psi[i] > 1.5:
                    positive = 2 / (1 + psi[i])
                    scale = (mean + (variance[i] - mean) * decay) / positive
                    tail = math.erfc(normal[i] / math.sqrt(2)) / 2
                    new[i] = scale * max(math.log(positive / tail), 0.0)
                    cumulant[i] = math.log(1 - positive + positive / (1 - tilt * scale))
                else:
                    cumulant[i] = (
                        tilt * cumulant[i] / normal[i] - math.log(np.float32(normal[i])) / 2
                    )
            for i in range(size):
                spread = own * (variance[i] + new[i])
                log_price[i] += tilt * new[i] - cumulant[i] - spread / 2 + jumps[i]
                log_price[i] += math.sqrt(spread) * other[i]
                variance[i] = new[i]
        for i in range(size):
            final[first + i, 0], final[first + i, 1] = log_price[i], variance[i]


def bates_quadratic_exponential(paths, steps):
    return _on_threads(_bates_quadratic_exponential, np.empty((paths, 2)), steps)


@_compile
def _hawkes(rng, final, steps):
    """The rate is held between stops, and an exponential wait runs down at that rate."""
    base, excitement, decay = p.HAWKES
    dt = p.HAWKES_HORIZON / steps
    for first in range(0, len(final), BLOCK):
        size = min(BLOCK, len(final) - first)
        count, rate, wait = np.zeros(size), np.full(size, base), rng.standard_exponential(size)
        for _ in range(steps):
            for i in range(size):
                rest = dt
                while wait[i] < rate[i] * rest:
                    span = wait[i] / rate[i]
                    rate[i] += decay * (base - rate[i]) * span + excitement
                    count[i], wait[i], rest = count[i] + 1, rng.standard_exponential(), rest - span
                wait[i] -= rate[i] * rest
                rate[i] += decay * (base - rate[i]) * rest
        for i in range(size):
            final[first + i, 0], final[first + i, 1] = count[i], rate[i]


def hawkes(paths, steps):
    return _on_threads(_hawkes, np.empty((paths, 2)), steps)


@_compile
def _sir(rng, final):
    """Gillespie's direct method. Blocks make it twice as fast as one path after another."""
    for first in range(0, len(final), BLOCK):
        live = min(BLOCK, len(final) - first)
        path, t = first + np.arange(live), np.zeros(live)
        susceptible, infected = np.full(live, p.SIR_START[0]), np.full(live, p.SIR_START[1])
        wait, choice = np.empty(live), np.empty(live)
        while live:
            for i in range(live):
                wait[i], choice[i] = rng.standard_exponential(), rng.random()
            ended = 0
            for i in range(live):
                rate_each = p.SIR_INFECTION * susceptible[i] + p.SIR_RECOVERY
                t[i] += wait[i] / (rate_each * infected[i])
                events = np.float64(t[i] <= p.SIR_HORIZON)
                infections = events * (choice[i] * rate_each > p.SIR_RECOVERY)
                susceptible[i] -= infections
                infected[i] += 2 * infections - events
                ended += (events == 0) | (infected[i] == 0)
            if not ended:
                continue
            # The last live path takes the place of one that has ended.
            for i in range(live - 1, -1, -1):
                if t[i] > p.SIR_HORIZON or infected[i] == 0:
                    final[path[i], 0], final[path[i], 1] = susceptible[i], infected[i]
                    live -= 1
                    path[i], t[i] = path[live], t[live]
                    susceptible[i], infected[i] = susceptible[live], infected[live]


def sir(paths):
    return _on_threads(_sir, np.empty((paths, 2)))


@_compile
def _cgmy_increment(rng, cutoff, proposals, deviation):
    dz = deviation * rng.standard_normal()
    for _ in range(rng.poisson(proposals)):
        size = cutoff * math.exp(rng.standard_exponential() / p.CGMY_INDEX)
        # One uniform gives the sign and the test, which rarely needs its exponential.
        u, tempering = 2 * rng.random() - 1, p.CGMY_DECAY * size
        if abs(u) < 1 - tempering or abs(u) < math.exp(-tempering):
            dz += math.copysign(size, u)
    return dz


@_compile
def _cgmy(rng, out, steps, cutoff, proposals, deviation):
    # The jumps are nearly all of the cost, so blocks would gain nothing.
    for path in range(len(out)):
        x, total = p.START, 0.0
        for _ in range(steps):
            x += _sigma(0.0, x) * _cgmy_increment(rng, cutoff, proposals, deviation)
            total += x
        out[path, 0], out[path, 1] = x, total / steps


def cgmy_with_average(paths, steps, cutoff):
    """Symmetric CGMY under Fournier's scheme: Pareto proposals with rejection."""
    mass, index = 2 * p.CGMY_SCALE / steps, p.CGMY_INDEX
    small, _ = scipy.integrate.quad(
        lambda z: math.exp(-p.CGMY_DECAY * z), 0, cutoff, weight="alg", wvar=(1 - index, 0)
    )
    law = cutoff, mass * cutoff**-index / index, math.sqrt(mass * small)
    return tuple(_on_threads(_cgmy, np.empty((paths, 2)), steps, *law).T)


def cgmy(paths, steps):
    return cgmy_with_average(paths, steps, p.CUTOFF)[0]


@_compile
def _merton_average(rng, out, steps):
    for first in range(0, len(out), BLOCK):
        total = out[first : first + BLOCK]
        total[:], x, dz = 0.0, np.full(len(total), p.START), np.empty(len(total))
        for _ in range(steps):
            _draw(rng, dz, p.MERTON, 1 / steps)
            for i in range(len(x)):
                x[i] += _sigma(0.0, x[i]) * dz[i]
                total[i] += x[i] / steps


def merton_average(paths, steps):
    """The mean of each path over the ends of its steps."""
    return _on_threads(_merton_average, np.empty(paths), steps)
