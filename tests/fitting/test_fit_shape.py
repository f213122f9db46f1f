"""`fit_shape`, against the distributions themselves and the Pollaczek-Khinchine formula."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from support import close

import mfjax as mf


def tail_of(shape, times):
    initial, generator = map(np.asarray, shape.law())
    return np.array([initial @ linalg.expm(generator * t).sum(1) for t in times])


@pytest.mark.parametrize("law", [stats.lognorm(1, scale=7), stats.lomax(3.5), stats.weibull_min(2)])
def test_a_distribution_is_followed_as_the_report_says(law):
    shape = mf.fit_shape(law)
    times = law.ppf(np.linspace(0.05, 0.999, 40))
    error = abs(tail_of(shape, times / law.mean()) - law.sf(times)).max()
    assert error < min(0.03, 1.2 * shape.report.tail_error)
    close(shape.report.scv, law.var() / law.mean() ** 2, 0.05)
    close(shape.report.percentiles[99], law.ppf(0.99), 0.1)
    assert "p99.9" in str(shape)


def test_a_queue_with_the_shape_obeys_pollaczek_and_khinchine():
    samples = np.random.default_rng(0).gamma(0.4, 12e-3, 20_000)
    shape = mf.fit_shape(samples)
    assert isinstance(shape, mf.PhaseType)
    farm = mf.paper_model("I", d1=1, failure_rate=0, service_shape=shape)
    load, second_moment = 5 / 9, (samples**2).mean() / samples.mean() ** 2
    close(mf.equilibrium(farm).mean_queue, load + load**2 * second_moment / 2 / (1 - load), 0.01)

    # The model holds a plain shape, which can be saved, and needs no program of its own.
    plain = farm.replace(service_shape=mf.PhaseType(shape.initial, shape.generator))
    assert jax.tree.structure(farm) == jax.tree.structure(plain)


def test_laws_of_phase_type_come_back():
    assert mf.fit_shape(stats.expon(scale=3)).report.phases == 1
    close(tail_of(mf.fit_shape(stats.gamma(3)), [1]), stats.gamma(3).sf(3), 1e-9)


def test_durations_have_the_shape_of_their_seconds():
    millis = np.random.default_rng(1).integers(1, 90, 200)
    report = mf.fit_shape(millis.astype("timedelta64[ms]")).report
    close(report.mean, millis.mean() / 1000, 1e-12)


def test_an_infinite_variance_is_told():
    with pytest.warns(mf.AccuracyWarning, match="Their scv is inf"):
        assert mf.fit_shape(stats.lomax(1.8)).report.tail_error < 0.03


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 3], "20 samples or more"),
        ([*range(30), -1], r"times\[30\]"),
        ([*range(30), np.nan], "leave out missing"),
        (np.zeros(30), "all 0"),
        ("lognormal", "does not hold durations"),
        (np.arange(30).astype("datetime64[s]"), "does not hold durations"),
        (stats.ecdf([1, 2]), "does not hold durations"),
        (stats.lomax(0.9), "finite mean"),
        (stats.norm(1, 1), "negative with chance 0.16"),
        (stats.lognorm, "one value for each"),
        (stats.lognorm([1, 2]), "one value for each"),
    ],
)
def test_bad_input(times, message):
    with pytest.raises(mf.InputError, match=message):
        mf.fit_shape(times)
