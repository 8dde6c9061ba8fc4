"""Plots of how well a method or a model does."""

import numpy as np
import scipy.special

from .._core.arrays import Real
from ..calibration.fit import Fit
from ._axes import Axes, as_columns, labelled_axes, pyplot, with_legend


def convergence(
    sizes: Real,
    errors: Real,
    *,
    stderr: Real | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Errors on log-log axes, with their least-squares line and its slope in the legend.

    Args:
        sizes: What was varied, such as the number of steps.
        errors: One for each size.
        stderr: Standard errors, drawn as bars.
        label: For the legend. Call again with the same `ax` to compare methods.
        ax: Where to draw.

    Returns:
        The axes.
    """
    sizes, errors, bars = as_columns(sizes=sizes, errors=errors, stderr=stderr)
    for name, values in (("sizes", sizes), ("errors", errors)):
        if (bad := np.flatnonzero(values <= 0)).size:
            raise ValueError(f"{name}[{bad[0]}] must be positive, got {values[bad[0]]:.7g}.")
    if len(np.unique(sizes)) < 2:
        raise ValueError(f"A slope needs at least two different sizes, got {sizes}.")
    slope, intercept = np.polyfit(np.log(sizes), np.log(errors), 1)
    ax = labelled_axes(ax, "steps", "error")
    text = f"{label}: slope {slope:.2f}" if label else f"slope {slope:.2f}"
    points = ax.errorbar(sizes, errors, bars, fmt="o", markersize=4, label=text)
    ends = np.array([sizes.min(), sizes.max()])
    ax.plot(ends, np.exp(intercept + slope * np.log(ends)), "--", color=points[0].get_color(), lw=1)
    ax.set(xscale="log", yscale="log")
    if np.all(np.log2(sizes) % 1 == 0):
        ax.set_xscale("log", base=2)
    ax.tick_params(axis="x", which="minor", labelbottom=bool(np.ptp(np.log10(ax.get_xlim())) < 1))
    return with_legend(ax)


def losses(fit: Fit | Real, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The loss at each step, under a centred moving average.

    Args:
        fit: A `Fit`, or any array of losses.
        label: For the legend.
        ax: Where to draw.

    Returns:
        The axes.
    """
    [values] = as_columns(losses=fit.losses if isinstance(fit, Fit) else fit)
    steps = np.arange(len(values))
    # The window narrows towards both ends, so that it stays centred.
    reach = np.minimum(np.minimum(steps, steps[::-1]), len(values) // 40)
    smooth = [values[i - r : i + r + 1].mean() for i, r in zip(steps, reach, strict=True)]
    ax = labelled_axes(ax, "step", "loss")
    [line] = ax.plot(steps, smooth, label=label)
    ax.plot(steps, values, color=line.get_color(), alpha=0.3, linewidth=0.8)
    if len(values) and values.max() > 20 * values.min() > 0:
        ax.set_yscale("log")
    return with_legend(ax)


def smiles(
    strikes: Real,
    maturities: Real,
    quoted: Real,
    fitted: Real | None = None,
    *,
    bids: Real | None = None,
    asks: Real | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Implied volatilities by strike, in one colour for each maturity.

    Args:
        strikes: One entry for each quote, in any order.
        maturities: One for each quote, or one for all.
        quoted: Implied volatilities, drawn as dots.
        fitted: A model's implied volatilities at the same quotes, drawn as lines.
        bids: With `asks`, the volatilities at the ends of each spread, drawn as bars in place of
            the dots.
        asks: See `bids`.
        ax: Where to draw.

    Returns:
        The axes.
    """
    maturities = np.full(np.shape(strikes), maturities) if np.ndim(maturities) == 0 else maturities
    if (bids is None) != (asks is None):
        raise ValueError("A spread needs both bids and asks. Pass the other too.")
    strikes, maturities, quoted, model, low, high = as_columns(
        strikes=strikes, maturities=maturities, quoted=quoted, fitted=fitted, bids=bids, asks=asks
    )
    ax = labelled_axes(ax, "strike", "implied volatility")
    distinct = np.unique(maturities)
    colors = pyplot().get_cmap("viridis")(np.linspace(0, 0.9, len(distinct)))
    for maturity, color in zip(distinct, colors, strict=True):
        rows = np.flatnonzero(maturities == maturity)
        rows = rows[np.argsort(strikes[rows])]
        style = {"color": color, "label": f"{maturity:.3g}"}
        if low is None:
            ax.plot(strikes[rows], quoted[rows], "o", ms=3.5, **style)
        else:
            ax.vlines(strikes[rows], low[rows], high[rows], linewidth=2.5, alpha=0.45, **style)
        if model is not None:
            ax.plot(strikes[rows], model[rows], color=color, linewidth=1.2)
    ax.legend(title="maturity", ncols=1 + len(distinct) // 7, fontsize="small")
    return ax


def quantiles(residuals: Real, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Sorted residuals against the quantiles of a standard normal. A right law follows the line.

    Points that leave the line outwards, at either end, show a tail that the model makes too thin.
    The band holds each point with a probability of 95%, for a model that was not fitted to them.

    Args:
        residuals: From `jaxlevy.residuals`. Several columns are pooled.
        label: For the legend. Call again with the same `ax` to compare models.
        ax: Where to draw.

    Returns:
        The axes.
    """
    [values] = as_columns(residuals=np.ravel(residuals))
    ranks = np.arange(1, len(values) + 1)
    expected = scipy.special.ndtri((ranks - 0.5) / len(values))
    ax = labelled_axes(ax, "normal quantile", "residual")
    if not ax.lines:
        # The uniform of each rank has a beta law.
        ends = (scipy.special.betaincinv(ranks, ranks[::-1], share) for share in (0.025, 0.975))
        ax.fill_between(expected, *map(scipy.special.ndtri, ends), color="0.88", linewidth=0)
        ax.plot(expected, expected, color="0.4", linewidth=1)
    ax.plot(expected, np.sort(values), "o", markersize=2.5, label=label)
    return with_legend(ax)
