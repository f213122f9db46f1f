"""The plot of a fit: the observed beside the fitted."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from mfjax.core import units
from mfjax.fitting.arrivals import ArrivalFit
from mfjax.fitting.failures import ServersDown
from mfjax.fitting.result import Fit
from mfjax.fitting.sizes import ServiceFit

_MOST_POINTS = 500
_WIDE_SIZES = 30  # the largest over the median, from which the axis is logarithmic
_STYLES = {"observed": "k.", "fitted": "C0-", "constant rate": "C1--"}


def figure(found: Fit) -> Figure:
    count = 2 * bool(found.failures) + bool(found.arrivals) + bool(found.service)
    rows = (count + 1) // 2
    result = plt.figure(figsize=(5.2 * min(count, 2), 3.8 * rows), layout="constrained")
    panels = (result.add_subplot(rows, min(count, 2), i + 1) for i in range(count))
    if found.failures:
        _down_over_time(next(panels), found.failures.observed)
        _down_tail(next(panels), found, found.failures.observed)
    if found.arrivals:
        _load(next(panels), found.arrivals)
    if found.service:
        _sizes(next(panels), found.service)
    for ax in result.axes:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return result


def _down_over_time(ax: Axes, observed: ServersDown) -> None:
    unit, size = units.fitting_unit(observed.times[-1])
    ax.stairs(observed.means, observed.times / size, baseline=None, color="black", label="observed")
    ax.axhline(observed.means.mean(), color="C0", label="mean")
    ax.set(xlabel=f"time ({unit})", ylabel="servers down", ylim=(0, None))


def _down_tail(ax: Axes, found: Fit, observed: ServersDown) -> None:
    counts = np.unique(np.linspace(0, 1.2 * len(observed.shares), _MOST_POINTS // 5).astype(int))
    tails = found.servers_down_tails(counts)
    for name, tail in tails.items():
        ax.plot(counts[tail > 0], tail[tail > 0], _STYLES[name], label=name)
    least = tails["observed"][tails["observed"] > 0].min()
    ax.set(xlabel="servers down", ylabel="share of the time with so many or more", yscale="log")
    ax.set_ylim(least / 5, 1.5)
    ax.locator_params(axis="x", integer=True)


def _load(ax: Axes, arrivals: ArrivalFit) -> None:
    interval, counts = arrivals.observed
    width = 1 + len(counts) // _MOST_POINTS
    counts = counts[: len(counts) // width * width].reshape(-1, width).sum(1)
    interval, traffic = width * interval, arrivals.traffic.value
    unit, size = units.fitting_unit(len(counts) * interval)
    per = units.written(traffic, units.RATE).partition("/")[2]
    scale = units.seconds_in("unit", per) / interval
    edges = np.arange(len(counts) + 1) * interval / size
    ax.stairs(scale * counts, edges, baseline=None, color="black", label="observed")
    within = (np.arange(len(counts) * width) + 0.5) * interval / width
    expected = arrivals.traffic_at(within).reshape(-1, width).mean(1) * interval
    low, high = scale * np.nan_to_num(stats.poisson.interval(0.95, expected))
    ax.stairs(high, edges, baseline=low, fill=True, color="C0", alpha=0.35, label="Poisson, 95%")
    ax.set(xlabel=f"time ({unit})", ylabel=f"traffic (jobs/{per})")
    ax.set_ylim(0, 1.1 * max(scale * counts.max(), high.max()))


def _sizes(ax: Axes, service: ServiceFit) -> None:
    observed, mean = service.observed, service.service_time.value
    unit, size = units.fitting_unit(mean)
    least, most = observed.quantiles[[0, -1]]
    is_wide = most > _WIDE_SIZES * np.interp(-0.5, -observed.tail, observed.quantiles)
    sizes = np.geomspace(least, max(most, 2), 200) if is_wide else np.linspace(0, 1.1 * most, 200)
    ax.plot(observed.quantiles * mean / size, observed.tail, _STYLES["observed"], label="observed")
    ax.plot(sizes * mean / size, service.law.tail(sizes), _STYLES["fitted"], label="fitted")
    ax.set(xlabel=f"job size ({unit})", ylabel="share of jobs that are larger", yscale="log")
    ax.set(xscale="log" if is_wide else "linear", ylim=(observed.tail[-1] / 5, 1.5))
