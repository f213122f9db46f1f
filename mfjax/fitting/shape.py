"""`fit_shape`: a phase-type law for samples or for a distribution, and how near it came."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from mfjax.core.display import Printable, Table
from mfjax.core.errors import InputError, warn_of_accuracy
from mfjax.core.public import public
from mfjax.core.shapes import EXPONENTIAL, PhaseType
from mfjax.fitting.sizes import (
    Distribution,
    Sizes,
    fit_sizes,
    is_missed,
    percentiles_of,
)

_FEWEST_SAMPLES = 20
_NEGLIGIBLE = 1e-6  # a chance of a negative time, such as a narrow normal distribution has


@dataclasses.dataclass(frozen=True, repr=False)
class ShapeReport(Printable):
    """How near a fitted shape is to what it was fitted to.

    Attributes:
        mean: The mean of the samples or of the distribution. The shape itself has a mean of 1.
        phases: The number of phases of the shape.
        scv: The squared coefficient of variation: as given, and as fitted.
        percentiles: For each percentile that the data show: as given, and as fitted. Both are in
            the unit of the data.
        tail_error: The largest difference between the two chances of exceeding a time, over the
            times that the fit compares.
    """

    mean: float
    phases: int
    scv: tuple[float, float]
    percentiles: dict[float, tuple[float, float]] = dataclasses.field(hash=False)
    tail_error: float

    def blocks(self) -> list[str | Table]:
        rows = [["mean", self.mean, self.mean], ["scv", *self.scv]]
        rows += [[f"p{p:g}", *pair] for p, pair in self.percentiles.items()]
        summary = (
            f"A shape of {self.phases} {'phase' if self.phases == 1 else 'phases'}. Its chance of "
            f"exceeding a time is off by {self.tail_error:.2g} at most."
        )
        return [summary, Table(["", "given", "fitted"], rows, 4)]


@public
class FittedShape(PhaseType):
    """A `PhaseType` that `fit_shape` found. It prints as its report.

    Attributes:
        report: How near it came: `mean`, `phases`, `scv`, `percentiles` and `tail_error`.
    """

    report: ShapeReport = eqx.field(static=True, kw_only=True)

    def _as_field(self) -> PhaseType:
        # Without the report, models with shapes of one size share their compiled programs.
        return PhaseType(self.initial, self.generator)

    def __repr__(self) -> str:
        return repr(self.report)


def fit_shape(times: Any) -> FittedShape:
    """Fit a phase-type law of up to 16 phases, to use as a `service_shape` or a `repair_shape`.

    The law is a mixture of Erlang laws, fitted by least squares to the tail, to the work beyond
    each time and to the second moment. A shape has a mean of 1, so the unit does not matter. If the
    second moment or the 99th percentile is missed by more than 15%, an `AccuracyWarning` says so.

    Args:
        times: At least 20 samples, or a distribution of `scipy.stats` with a finite mean.

    Example:
        ```python
        from scipy import stats

        shape = mf.fit_shape(stats.lognorm(1))
        farm = mf.paper_model("IV", service_shape=shape, service_rate=9)
        print(f"{shape.report.scv[0]:.2f} {shape.report.scv[1]:.1f}")
        ```

        ```text
        1.72 1.7
        ```
    """
    if hasattr(times, "ppf") or hasattr(times, "icdf"):
        distribution = _checked_distribution(times)
        mean, sizes = distribution.mean, Sizes.from_distribution(distribution)
        percentiles = distribution.percentiles()
    else:
        samples = _checked_samples(times)
        mean, sizes, percentiles = float(samples.mean()), Sizes.of(samples), percentiles_of(samples)

    law = fit_sizes(sizes)
    report = ShapeReport(
        mean=mean,
        phases=int(law.stages.sum()),
        scv=(float(sizes.second_moment) - 1, law.second_moment - 1),
        percentiles={
            p: (float(x) * mean, law.quantile(p / 100) * mean) for p, x in percentiles.items()
        },
        tail_error=float(abs(law.tail(sizes.quantiles) - sizes.tail).max()),
    )
    if is_missed(law, sizes, percentiles):
        warn_of_accuracy(
            f"The best shape that was found does not follow these times closely. Their scv is "
            f"{report.scv[0]:.3g}, and the shape's is {report.scv[1]:.3g}. Print the shape to "
            "compare the percentiles."
        )
    shape = law.shape() or PhaseType(*EXPONENTIAL)
    return FittedShape(shape.initial, shape.generator, report=report)


def _checked_samples(times: Any) -> np.ndarray:
    try:
        samples = np.asarray(
            times.compressed() if np.ma.isMA(times) else getattr(times, "magnitude", times)
        )
        if samples.dtype.kind in "Mbc":  # as points in time are
            raise TypeError
        if samples.dtype.kind == "m":
            samples = samples / np.timedelta64(1, "s")
        samples = samples.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"times is a {type(times).__name__} that does not hold durations. Pass a list of "
            "samples, or a distribution such as scipy.stats.lognorm(1)."
        ) from None

    if samples.ndim != 1 or len(samples) < _FEWEST_SAMPLES:
        raise InputError(
            f"times has shape {samples.shape}: pass one list of {_FEWEST_SAMPLES} samples or more."
        )
    is_valid = (samples >= 0) & (samples < np.inf)
    if not is_valid.all():
        first = is_valid.argmin()
        remedy = "is not valid: pass finite times of 0 or more, and leave out missing ones."
        raise InputError.of(f"times[{first}]", f"{samples[first]:g}", remedy)
    if not samples.any():
        raise InputError("times are all 0, and so have no shape. Pass them with more digits.")
    return samples


def _checked_distribution(given: Any) -> Distribution:
    """Accept both of SciPy's interfaces, which name the same functions differently."""
    name = getattr(getattr(given, "dist", given), "name", type(given).__name__)
    tail, quantile = (given.sf, given.ppf) if hasattr(given, "ppf") else (given.ccdf, given.icdf)
    try:
        variance = given.var() if hasattr(given, "var") else given.variance()
        mean, negative = float(given.mean()), float(given.cdf(-np.finfo(float).tiny))
    except TypeError:
        raise InputError.of(
            "times", name, "is not one distribution: give it one value for each of its parameters."
        ) from None

    if not 0 < mean < np.inf:
        remedy = "Choose parameters that give it a finite mean above 0."
        raise InputError.of("times", name, f"has a mean of {mean:g}. {remedy}")
    if negative > _NEGLIGIBLE:
        remedy = "Pass a distribution of times of 0 or more, or truncate it."
        raise InputError.of("times", name, f"is negative with chance {negative:.2g}. {remedy}")
    return Distribution(mean, float(variance) if variance >= 0 else np.inf, tail, quantile)
