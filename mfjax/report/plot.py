"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from mpl_toolkits.axes_grid1 import make_axes_locatable

from mfjax.core.display import entry_name
from mfjax.core.errors import InputError, check_names
from mfjax.core.parameters import Domain
from mfjax.core.quantities import PERCENTILES, are_response_times, quantity
from mfjax.core.result import Equilibrium, Result
from mfjax.core.result import Path as PathResult
from mfjax.core.status import Code
from mfjax.design.result import Design
from mfjax.design.trade_off import TradeOff
from mfjax.io.paths import check_output, replacing
from mfjax.report.labels import Quantity
from mfjax.verbs.continuation import Branch
from mfjax.verbs.methods import method_for
from mfjax.verbs.sensitivity import Sensitivities

if TYPE_CHECKING:
    from mfjax.fitting.result import Fit

_SIZE = 6.4, 4.6  # inches
_MOST_BARS = 20
_WIDE_TIMES = 100  # the last time over the median, from which the axis is logarithmic
_ABOVE_OVERLOAD = 1.01
_FOR_EVER = 1e9  # mean response times
_NO_ANSWER = "0.6"
_BELOW_LABEL = 0.55  # inches from the axes to their legend
_LEGEND_WIDTH = 72  # characters


def tornado(
    result: Sensitivities, measure: str = "mean_queue", change: float = 0.1, ax: Axes | None = None
) -> Axes:
    """How far a measure moves, to first order, when each parameter moves by a share `change`."""
    check_names([measure], result.measures, "measure")
    swings = {
        entry_name(name, index): change * float(swing)
        for name, slope in result.gradient[measure].items()
        for index, swing in np.ndenumerate(np.asarray(slope) * result.parameters[name])
    }
    names = sorted(swings, key=lambda name: abs(swings[name]))[-_MOST_BARS:]
    value, ax = float(result.measures[measure]), _axes(ax)
    label, size = Quantity.of(measure, result.status.model).scaled(value)
    words = [Quantity.of(name, None).words for name in names]
    for sign in 1, -1:
        widths = [sign * swings[name] / size for name in names]
        ax.barh(words, widths, left=value / size, label=f"parameter {sign * change:+.0%}")
    ax.axvline(value / size, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set_xlabel(f"{label}, to first order")
    legend(ax)
    return ax


def response_time_tail(
    result: Result, least: float = 1e-4, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The share of jobs that take longer than each time, down to a share `least`.

    It takes an equilibrium or a simulation, and marks p50, p95 and p99. To compare several, pass
    each a `label` and the same `ax`.
    """
    Domain(maximum=0.01, positive=True).check("least", least)
    least = max(least, _share_in_overload(result) * _ABOVE_OVERLOAD)
    chances = np.array([*(1 - x for x in PERCENTILES.values()), least])
    chances = chances[chances >= least]
    *marks, last = quantiles = np.asarray(result.response_time_quantile(1 - chances))
    if not np.isfinite(quantiles).all() or quantiles.ndim != 1:
        raise InputError(f"There is no one tail to draw. The status is: {result.status}")
    is_wide = last > _WIDE_TIMES * quantiles[0]
    times = np.geomspace(quantiles[0] / 10, last, 200) if is_wide else np.linspace(0, last, 200)
    ax = _axes(ax)
    tails = result.response_time_tail(times)
    xlabel, size = Quantity.of("response_time", result.model).scaled(quantiles[0])
    marks = [mark / size for mark in marks]
    (line,) = ax.plot(times / size, tails, label=label)
    ax.plot(marks, chances[:-1], "o", color=line.get_color(), markersize=4)
    for name, time, chance in zip(PERCENTILES, marks, chances, strict=False) if not label else ():
        text = f"{name} = {time:.3g}"
        ax.annotate(text, (time, chance), (6, 3), textcoords="offset points")
    ax.set(xlabel=xlabel, ylabel="share of jobs that take longer", yscale="log")
    if is_wide:
        ax.set_xscale("log")
    legend(ax)
    return ax


def trajectory(
    path: PathResult, measure: str = "mean_queue", label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A measure over time. With `servers`, a band shows one standard deviation on either side.

    A simulated path is drawn as points with their 95% intervals. That of a cluster also has
    percentiles, as "p99". To compare several, pass each a `label` and the same `ax`.
    """
    if not are_response_times([measure])[0] or measure in path.measures:
        check_names([measure], path.measures, "measure")
    values = np.asarray(quantity(path, measure))
    if values.ndim != 1 or not np.isfinite(values).any():
        raise InputError(f"There is no one path to draw. The status is: {path.status}")
    ax, times = _axes(ax), np.asarray(path.times)
    xlabel, time_size = Quantity.of("time", path.model).scaled(times[-1])
    ylabel, size = Quantity.of(measure, path.model).scaled(np.nanmax(values))
    times, values = times / time_size, values / size
    if isinstance(widths := vars(path).get("half_width"), dict):
        ax.errorbar(times, values, widths[measure] / size, fmt=".", linewidth=0.8, label=label)
    else:
        (line,) = ax.plot(times, values, label=label)
        if path._deviations is not None:
            spread = np.asarray(path.standard_deviation[measure]) / size
            style: Any = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            band = f"{label or 'mean'} ± one standard deviation"
            ax.fill_between(times, values - spread, values + spread, label=band, **style)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax)
    return ax


def curves(
    data: xr.Dataset, measure: str = "mean_queue", x: str | None = None, ax: Axes | None = None
) -> Axes:
    """A measure along one axis of a grid, with a curve for each value of a second.

    Where a curve has no answer, a strip in its colour says so.
    """
    values = _variable(data, measure, (1, 2))
    x = x or str(values.dims[0])
    check_names([x], map(str, values.dims), "axis")
    other, ax = next((dim for dim in values.dims if dim != x), None), _axes(ax)
    lines = [values] if other is None else list(values.transpose(other, x))
    for row, line in enumerate(lines):
        line, label = line.sortby(x) if x in line.coords else line, None
        if other is not None:
            of_lines = Quantity.of(other, data)
            label = f"{of_lines.words} = {of_lines.written(line[other].item())}"
        (drawn,) = ax.plot(line[x], line, label=label)
        colour = _NO_ANSWER if other is None else drawn.get_color()
        mark_missing(ax, line[x].values, line.isnull().values, colour, row)
    _label_missing(ax, data)
    ax.set_yscale("log" if _is_wide(values) else "linear")
    Quantity.of(x, data).describe(ax.xaxis, values[x])
    Quantity.of(measure, data).describe(ax.yaxis, values)
    return ax


def heat_map(data: xr.Dataset, measure: str = "mean_queue", ax: Axes | None = None) -> Axes:
    """A measure over a grid of two parameters, grey where there is no answer."""
    values, ax = _variable(data, measure, (2,)), _axes(ax)
    values = values.sortby(list(values.dims))
    x, y = (values[dim] for dim in values.dims)
    colours = plt.get_cmap("viridis").with_extremes(bad=(_NO_ANSWER, 0.5))
    mesh = ax.pcolormesh(x, y, values.T, cmap=colours, norm=LogNorm() if _is_wide(values) else None)
    Quantity.of(measure, data).describe(ax.figure.colorbar(mesh, ax=ax).long_axis, values)
    _label_missing(ax, data)
    for axis, along in (ax.xaxis, x), (ax.yaxis, y):
        Quantity.of(along.name, data).describe(axis, along)
    return ax


def branch(found: Branch, measure: str | None = None, ax: Axes | None = None) -> Axes:
    """A measure along a branch: solid where it is stable, and dashed where it is not.

    By default that is the mean queue, or else the first.
    """
    measure = measure or next(x for x in ("mean_queue", *found.measures) if x in found.measures)
    check_names([measure], found.measures, "measure")
    x, y, stable = map(np.asarray, (found.values, found.measures[measure], found.stable))
    if y.ndim != 1:
        raise InputError(f"There is no one branch to draw: {measure} has the shape {y.shape}.")
    ax, changes = _axes(ax), np.flatnonzero(np.diff(stable) & np.isfinite(x[1:])) + 1
    for first, last in itertools.pairwise([0, *changes, len(x)]):
        style, label = ("-", "stable") if stable[first] else ("--", "unstable")
        ax.plot(x[first : last + 1], y[first : last + 1], f"C0{style}", label=label)
    for label, style, places in ("fold", "ko", found.turns), ("bifurcation", "C3s", found.changes):
        if len(places):
            ax.plot(x[places], y[places], style, label=label, markersize=5)
    if not found.ok:
        ax.plot(*(values[np.isfinite(x)][-1] for values in (x, y)), "C3x", label="lost here")
    Quantity.of(found.name, found.model).describe(ax.xaxis, x)
    Quantity.of(measure, found.model).describe(ax.yaxis, y)
    legend(ax)
    return ax


def trade_off(curve: TradeOff, objective: str = "objective", ax: Axes | None = None) -> Axes:
    """The best objective against the limit, with a cross where there is no optimum."""
    ax = _axes(ax)
    ax.plot(curve.limits, curve.objective, marker=".")
    if len(failed := curve.limits[~curve.ok]):
        style: Any = {"transform": ax.get_xaxis_transform(), "label": "no optimum"}
        ax.scatter(failed, np.full(len(failed), 0.03), 60, "C3", marker="x", **style)
        ax.update_datalim([(x, 0) for x in failed], updatey=False)
        ax.autoscale_view(scaley=False)
    legend(ax)
    model = next((design.model for design in curve.designs if design.model is not None), None)
    limited = Quantity.of(curve.name, model)
    limited._replace(words=f"limit on {limited.words}").describe(ax.xaxis, curve.limits)
    Quantity.of(objective, model).describe(ax.yaxis, curve.objective)
    return ax


def history(design: Design, ax: Axes | None = None) -> Axes:
    """The objective at each step of a search, and below it the parameters."""
    if design.model is None:
        raise InputError(f"There is no search to draw. {design.status}")
    if ax is None:
        ax, below = plt.subplots(2, sharex=True, figsize=_SIZE, layout="constrained")[1]
    else:
        below = make_axes_locatable(ax).append_axes("bottom", "100%", pad=0.15, sharex=ax)
    ax.plot(design.history["objective"], marker=".", color="black")
    ax.set(ylabel="objective")
    ax.tick_params(labelbottom=False)
    for index, name in enumerate(design.parameters):
        label = Quantity.of(name, design.model).label
        below.plot(design.history[name], color=f"C{index}")[0].set_label(label)
    below.set(xlabel="step of the search", ylabel="parameters")
    below.xaxis.get_major_locator().set_params(integer=True)
    legend(below)
    return ax


def fit(found: "Fit") -> Figure:
    """The logs beside the fitted cluster: servers down, load over time and job sizes.

    It draws a panel for each, and returns the figure.
    """
    from mfjax.report.fit import figure  # SciPy's statistics load slowly

    return figure(found)


def legend(ax: Axes) -> None:
    """Put the legend below the axes, where it covers nothing."""
    entries = {label: x for x, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if not entries:
        return
    offset = ScaledTranslation(0, -_BELOW_LABEL, ax.figure.dpi_scale_trans)
    ax.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + offset,
        ncols=max(_LEGEND_WIDTH // (max(map(len, entries)) + 8), 1),
        frameon=False,
    )


def check_path(path: str | Path, overwrite: bool = False) -> None:
    """Refuse a path that `save` could not write, before any work is spent on the figure."""
    formats = FigureCanvasBase.get_supported_filetypes()
    check_names([Path(path).suffix[1:].lower()], formats, "picture format")
    check_output(path, overwrite)


def save(figure: Any, path: str | Path, overwrite: bool = False) -> None:
    """Write a figure, or that of some axes, whole or not at all; and close it."""
    figure = figure.figure
    check_path(path, overwrite)
    with replacing(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=130)
    plt.close(figure)


def mark_missing(
    ax: Axes, x: np.ndarray, missing: np.ndarray, colour: Any, row: int, label: str | None = None
) -> None:
    """A strip along the foot of the axes, under the values of x that have no answer."""
    if missing.any():
        edges = np.repeat(np.concat([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]), 2)[1:-1]
        band, where = (0.025 * row, 0.025 * (row + 1)), np.repeat(missing, 2)
        style = {"color": colour, "alpha": 0.5, "linewidth": 0, "label": label}
        ax.fill_between(edges, *band, where=where, transform=ax.get_xaxis_transform(), **style)


def _share_in_overload(result: Result) -> float:
    """Of the jobs. Those take for ever, so a tail goes no lower."""
    may_be_endless = method_for(result.model).stability.has_endless_jobs(result.model)
    if not (may_be_endless and isinstance(result, Equilibrium) and np.all(result.ok)):
        return 0
    return float(np.max(result.response_time_tail(_FOR_EVER * np.max(result.mean_response_time))))


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(figsize=_SIZE, layout="constrained")[1]


def _variable(data: xr.Dataset, name: str, dimensions: tuple[int, ...]) -> xr.DataArray:
    check_names([name], map(str, data.data_vars), "measure")
    values = data[name].squeeze()
    if values.ndim not in dimensions:
        raise InputError(
            f"{name} varies along {list(values.dims)}, and this plot takes "
            f"{' or '.join(map(str, dimensions))} axes of a grid. Fix the rest, as data.sel(d1=2)."
        )
    return values


def _is_wide(values: xr.DataArray) -> bool:
    return bool(values.min() > 0 and values.max() > 30 * values.median())


def _label_missing(ax: Axes, data: xr.Dataset) -> None:
    codes = np.unique(data["status"].values[~data["ok"].values])
    names = [Code(code).name.lower() if code >= 0 else "pending" for code in codes]
    if names:
        words = " or ".join(names).replace("_", " ")
        ax.fill([], [], color=_NO_ANSWER, alpha=0.5, linewidth=0, label=words)
    legend(ax)
