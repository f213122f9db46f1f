"""Periodic clusters."""

import itertools

import numpy as np
import pytest
from scipy import linalg, optimize
from support import WEB, close

import mfjax as mf

pytestmark = pytest.mark.slow

SHIFTS = mf.Periodic(mf.Cluster(200, 720, 4), 24, technicians=[0, 3, 1])


def laws_by_shift(crews, servers=200, states=80):
    """The law of the number down when each shift begins, and its mean over the shift."""
    counts, zero, flows = np.arange(states), np.zeros((states, 2 * states)), []
    for crew in crews:
        rates = np.diag((servers - counts[:-1]) / 720, 1)
        rates += np.diag(np.minimum(counts[1:], crew) / 4, -1)
        generator = 24 / len(crews) * (rates - np.diag(rates.sum(1)))
        flows.append(linalg.expm(np.block([[generator, np.eye(states)], [zero]]))[:states])
    steps, means = np.split(np.array(flows), 2, axis=2)
    first = np.linalg.matrix_power(np.linalg.multi_dot(steps), 2**14)[0]
    starts = np.array([*itertools.accumulate(steps[:-1], np.matmul, initial=first)])
    return starts, np.einsum("si,sij->sj", starts, means)


def test_availabilities_by_shift():
    eq = mf.equilibrium(SHIFTS)
    close(eq.by_slot["availability"], [0.97281574, 0.97459605, 0.97936823], 1e-8)
    law = laws_by_shift([0, 3, 1])[1].mean(0)
    close(eq.servers_down_tail(10), law[10:].sum(), 1e-6)
    assert eq.servers_down_quantile(0.99) == np.searchsorted(law.cumsum(), 0.99)
    close(eq.mean_downtime, eq.mean_servers_down * 720 / (200 - eq.mean_servers_down), 1e-7)
    with pytest.warns(mf.AccuracyWarning, match="crew cannot keep up"):
        mf.equilibrium(SHIFTS.replace(technicians=[0, 2, 1]))


@pytest.mark.optimised
def test_whole_technicians_for_a_limit_that_holds_at_every_time():
    wages = np.array([1.5, 1])
    best = mf.optimize(
        SHIFTS.replace(technicians=[2, 2]),
        minimize=lambda m, eq: wages @ m.technicians,
        vary={"technicians": (0, 4)},
        integer=["technicians"],
        subject_to=[mf.at_least(lambda m, eq: eq.path.availability, 0.975)],
        throw=True,
    )

    def least_availability(crews):
        return 1 - (laws_by_shift(crews)[0] @ np.arange(80)).max() / 200

    plans = sorted(itertools.product(range(5), repeat=2), key=lambda crews: wages @ crews)
    cheapest = next(crews for crews in plans if least_availability(crews) >= 0.975)
    assert tuple(best.model.technicians) == cheapest
    close(best.attained[0].min(), least_availability(cheapest), 1e-7)
    assert "technicians[1]" in repr(best)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
def test_quick_jobs_settle_in_each_segment_and_an_overload_drains_as_a_fluid():
    web, traffic = WEB.replace(mtbf=np.inf), np.array([6000, 15000, 12000])
    eq = mf.equilibrium(mf.Periodic(web, "1d", traffic=traffic))
    segments, jobs = (
        [mf.equilibrium(web.replace(traffic=x)) for x in traffic],
        traffic / traffic.sum(),
    )
    close(eq.mean_response_time, jobs @ np.array([x.mean_response_time for x in segments]), 1e-3)
    p99 = optimize.brentq(
        lambda t: jobs @ np.array([x.response_time_tail(t) for x in segments]) - 0.01, 0.05, 0.3
    )
    close(eq.response_time_quantile(0.99), p99, 1e-3)

    overloaded = mf.equilibrium(eq.model.replace(traffic=[6000, 18000, 12000]))
    assert "33.3% of the period, in which 50% of the jobs" in overloaded.status
    assert "The worst is from 8 h to 16 h" in overloaded.status
    longest = 8 * 3600 * (18000 * 0.012 / 200 - 1)
    draining = longest / (1 - 12000 * 0.012 / 200) / (8 * 3600)  # as a share of the next segment
    close(overloaded.by_slot["mean_wait"][1:], np.array([1, draining]) * longest / 2, 0.02)
    close(overloaded.response_time_tail(10), 1 / 2 + draining / 3, 0.02)
    endless = mf.equilibrium(eq.model.replace(traffic=[12000, 40000, 12000]), throw=False)
    assert endless.status.name == "unstable"


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
def test_backlogs_and_long_jobs_span_the_hours():
    """The values are simulated, and good to 3%."""
    hours = np.arange(24)
    day = mf.Periodic(
        mf.Cluster(20, traffic=1, service_time=1), 86_400, traffic=17 + 9 * (hours == 9)
    )
    eq = mf.equilibrium(day)
    close([eq.mean_response_time, eq.response_time_quantile(0.99)], [84, 1030], 0.06)
    close(eq.by_slot["mean_response_time"][10], 846, 0.06)
    traffic = (0.6 + 0.35 * np.sin(hours * np.pi / 12)) * 200 / 14_400
    eq = mf.equilibrium(day.replace(servers=200, service_time=14_400, traffic=traffic))
    close([eq.mean_response_time, eq.response_time_quantile(0.99)], [21_140, 88_900], 0.03)
