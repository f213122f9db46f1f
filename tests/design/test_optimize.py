import itertools
import re

import jax
import numpy as np
import optax
import pytest
from scipy import optimize
from support import close, two_classes

import mfjax as mf


def cost(m, eq):
    return eq.mean_queue + 0.05 * m.repair_rate


def spent(m, eq):
    return m.service_rate + m.repair_rate / 2


def probes(m, eq):
    return eq.mean_queue + 0.04 * m.d1 + 0.03 * m.d2


REPAIR = {"vary": {"repair_rate": (1, 40)}}
SPLIT = {"minimize": "mean_queue", "vary": {"service_rate": (1, 40), "repair_rate": (1, 40)}}
DESIGNS = [
    ("IV", {"minimize": cost, **REPAIR}, {"repair_rate": 6.285442}, 1.30049794, []),
    (
        "II",
        {"minimize": "repair_rate", "subject_to": [mf.at_least("availability", 0.95)], **REPAIR},
        {"repair_rate": 11.396011},
        11.396011,
        [222.0761],
    ),
    (
        "III",
        {"subject_to": [mf.at_most(spent, 12)], **SPLIT},
        {"service_rate": 9.130231, "repair_rate": 5.739538},
        1.38021567,
        [-0.368913],
    ),
    (
        "IV",
        {
            "maximize": "arrival_rate",
            "vary": {"arrival_rate": (0, 20)},
            "subject_to": [mf.at_most("mean_response_time", 0.4)],
        },
        {"arrival_rate": 6.754930},
        6.754930,
        [3.83126],
    ),
    (
        "IV",
        {"minimize": probes, "vary": {"d1": (1, 8), "d2": (1, 8)}, "integer": ["d1", "d2"]},
        {"d1": 4, "d2": 4},
        0.98492289,
        [],
    ),
]


@pytest.mark.parametrize(("name", "problem", "optimum", "objective", "prices"), DESIGNS)
def test_reference_designs_from_stable_and_unstable_starts(
    name, problem, optimum, objective, prices
):
    unstable = {"arrival_rate": 15, "repair_rate": 1.1}
    for start in {}, {key: x for key, x in unstable.items() if key in optimum}:
        best = mf.optimize(mf.paper_model(name, **start), **problem)
        assert best.ok
        assert all(best.binding)
        close(best.model.parameters, optimum, 1e-6)
        close([best.objective, best.history["objective"][-1]], objective, 1e-7)
        close(best.shadow_prices, prices, 1e-5)


@pytest.mark.parametrize("rate", [1, 3, 6, 7.2])
def test_whole_numbers_agree_with_enumeration(rate):
    model = mf.paper_model("IV", arrival_rate=rate, d2=1)
    best = mf.optimize(model, **DESIGNS[4][1])
    designs = [model.replace(d1=a, d2=b) for a, b in itertools.product(range(1, 9), repeat=2)]
    close(
        best.objective,
        np.nanmin([probes(m, mf.equilibrium(m, throw=False)) for m in designs]),
        1e-12,
    )
    assert best.relaxed.objective <= best.objective


def test_what_cannot_be_had_is_said():
    def least_repair(availability, **options):
        return mf.optimize(
            mf.paper_model("II"),
            **DESIGNS[1][1] | {"subject_to": [mf.at_least("availability", availability)]} | options,
        )

    best = least_repair(0.9999)
    assert (best.outcome, best.ok) == ("infeasible", False)
    assert "availability >= 0.9999 cannot be met" in best.status
    assert f"{(1 - 10 / 9 / 40) ** 0.5:.7g}" in best.status
    edge = least_repair(0.1)
    assert edge.outcome == "edge_of_stability"
    close(edge.model.load(), 0.999, 1e-6)
    hopeless = least_repair(0.1, vary={"repair_rate": (0.1, 1)})
    assert (hopeless.outcome, hopeless.model) == ("unstable", None)
    with pytest.raises(mf.SolveError, match="Infeasible"):
        least_repair(0.9999, throw=True)
    # The least budget with any stable design is λ(1 + √(α / 2λ))², here with 0.1% to spare.
    poor = mf.optimize(mf.paper_model("III"), subject_to=[mf.at_most(spent, 5)], **SPLIT)
    assert f"{(np.sqrt(5 / 0.999) + 1) ** 2 - 1:.6g}"[:6] in poor.status


@pytest.mark.parametrize("nines", [6, 9, 11])
@pytest.mark.parametrize(("failure_rate", "most"), [(2, 1e13), (1e-6, 1e6), (1e-12, 10)])
@pytest.mark.slow
def test_many_nines(nines, failure_rate, most):
    limit = 1 - 10.0**-nines
    best = mf.optimize(
        mf.paper_model("I", failure_rate=failure_rate, repair_rate=most / 1e5),
        minimize="repair_rate",
        vary={"repair_rate": (most / 1e16, most)},
        subject_to=[mf.at_least("availability", limit)],
    )
    wanted = 5 / 9 * failure_rate / (1 - limit)
    assert best.ok
    close(best.objective, wanted, 1e-7 + 10.0 ** (nines - 15))
    close(best.shadow_prices, wanted / (1 - limit), 10.0 ** (nines - 13) + 1e-5)


def test_a_limit_out_of_reach_is_given_with_its_digits():
    status = mf.optimize(
        mf.paper_model("I", failure_rate=9e-9),
        minimize="repair_rate",
        vary={"repair_rate": (1e-3, 1)},
        subject_to=[mf.at_least("availability", 1 - 1e-9)],
    ).status
    assert re.search(r"local.* >= 0\.999999999 cannot be met.* is 0\.999999995\.", status)


def p99(m, eq):
    return eq.quantile(0.99)


@pytest.mark.slow
def test_a_flat_constraint_is_not_called_infeasible():
    problem = {"minimize": "repair_rate", "vary": {"repair_rate": (2.5, 40)}}
    model = mf.paper_model(repair_rate=3)
    best = mf.optimize(model, subject_to=[mf.at_most(p99, 3, "p99")], **problem)
    assert (best.outcome, best.attained) == ("stalled", (3,))
    assert re.search(r"p99 is flat.*P\(Q>=4\) <= 0.01", best.status)
    close(best.objective, 3.9504, 1e-4)
    smooth = mf.optimize(model, subject_to=[mf.at_most("P(Q>=4)", 0.01)], **problem)
    assert smooth.ok
    close(smooth.objective, 3.9504, 1e-4)


@pytest.mark.slow
def test_a_flat_objective_is_not_called_optimal():
    best = mf.optimize(mf.paper_model(repair_rate=3), minimize=p99, vary={"repair_rate": (2.5, 40)})
    assert (best.outcome, best.objective) == ("stalled", 3)


def test_a_trade_off_compiles_once(compilations):
    model, limits = mf.paper_model("II"), np.array([0.8, 0.9, 0.98, 0.999])
    problem = {"minimize": "repair_rate", **REPAIR}
    mf.trade_off(model, mf.at_least("availability", [0.85]), **problem)
    with compilations() as seen:
        curve = mf.trade_off(model, mf.at_least("availability", limits), **problem)
    assert seen == []
    assert curve.ok.tolist() == [True, True, True, False]
    close(curve.objective[:3], 10 / 9 / (1 - limits[:3] ** 2), 1e-7)
    assert len(mf.plot.trade_off(curve).lines) == 1


@pytest.mark.slow
def test_another_optimizer_from_an_unstable_start():
    start = mf.paper_model("III", repair_rate=1.1)
    best = mf.optimize(start, optimizer=optax.lbfgs(), **DESIGNS[2][1])
    assert best.outcome == "optimal"
    close(best.parameters, DESIGNS[2][2], 1e-6)


class Priced(mf.Supermarket):
    """Prices as parameters, so that random problems share one compilation."""

    for_queue: float = 1
    for_service: float = 0.1
    for_repair: float = 0.05
    for_probes: float = 0.05


def total(m, eq):
    rates = m.for_service * m.service_rate + m.for_repair * m.repair_rate
    return m.for_queue * eq.mean_queue + rates + m.for_probes * m.d1


BOUNDS = {"service_rate": (1, 50), "repair_rate": (0.1, 300), "d1": (1, 6)}


def solve_priced(model, limits, unit=1):
    bounds = {
        name: np.multiply(pair, unit if "rate" in name else 1) for name, pair in BOUNDS.items()
    }
    constraints = [mf.at_least("availability", limits[0]), mf.at_most("P(Q>=3)", limits[1])]
    return mf.optimize(model, minimize=total, vary=bounds, subject_to=constraints)


@jax.jit
def priced_outputs(x, model):
    eq = mf.equilibrium(
        model := model.assign(dict(zip(BOUNDS, x, strict=True))), levels=4, throw=False
    )
    return jax.numpy.array([total(model, eq), eq.availability, -eq.tail(3)])


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_random_problems_agree_with_slsqp_in_any_unit(seed):
    random = np.random.default_rng(seed)
    prices = np.exp(random.normal(size=4)) * [1, 0.1, 0.05, 0.05]
    rates = random.uniform([1, 1, 0.2, 0.5], [10, 30, 4, 30])
    model = Priced(*rates, mf.PreferWorking(2), mf.SuperRepairman(2), *prices)
    limits = random.uniform(0.8, 0.99), 10 ** random.uniform(-4, -1)
    best = solve_priced(model, limits)
    assert best.ok

    found = np.array(list(best.parameters.values()))
    peer = optimize.minimize(
        lambda x: priced_outputs(x, model)[0],
        1.05 * found,
        method="SLSQP",
        jac="3-point",
        bounds=BOUNDS.values(),
        constraints={
            "type": "ineq",
            "fun": lambda x: priced_outputs(x, model)[1:] / np.array(limits) - np.array([1, -1]),
        },
        options={"ftol": 1e-13, "maxiter": 500},
    )
    close(best.objective, peer.fun, 1e-7)
    close(found, peer.x, 1e-4)

    # Per hour instead of per second, and in millionths of the currency.
    rescaled = Priced(
        *3600 * rates, model.routing, model.repair, *1e6 * prices / [1, 3600, 3600, 1]
    )
    other = solve_priced(rescaled, limits, 3600)
    close(list(other.parameters.values()), found * [3600, 3600, 1], 1e-6)
    close(other.shadow_prices, 1e6 * np.array(best.shadow_prices), 1e-4)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"vary": {}}, "nothing to optimise"),
        ({"vary": {"repair": (1, 2)}}, "Unknown parameter 'repair'"),
        ({"vary": {"d1": (3, 2)}}, "reversed"),
        ({"vary": {"d1": (0, 2)}}, "lower bound of d1=0"),
        ({"vary": {"d1": (1, np.inf)}}, "upper bound of d1=inf"),
        ({"vary": {"d1": 3}}, r"pass \(lower, upper\)"),
        ({"vary": {"d1": (1.2, 1.8)}, "integer": ["d1"]}, "no whole number"),
        ({"integer": ["d1"]}, "Unknown varied parameter 'd1'"),
        ({"minimize": "mean_queu"}, "Did you mean 'mean_queue'"),
        ({"minimize": lambda m, eq: eq.working}, "one number"),
        ({"minimize": lambda m, eq: max(eq.mean_queue, 1)}, "jnp.maximum"),
        ({"maximize": "availability"}, "one objective"),
        ({"subject_to": ["availability>=0.9"]}, "mf.at_least"),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "optax.lookahead"),
        ({"starts": 0}, "starts=0"),
    ],
)
def test_bad_problems(problem, message):
    with pytest.raises(mf.InputError, match=message):
        mf.optimize(mf.paper_model(), **{"minimize": "mean_queue", **REPAIR} | problem)


@pytest.mark.slow
def test_an_infeasible_sizing_says_what_would_have_to_change():
    """No crew lifts the availability above mtbf / (mtbf + mttr)."""
    best = mf.optimize(
        mf.Cluster(200, mtbf="10d", mttr="8h"),
        minimize="technicians",
        vary={"technicians": (1, 30)},
        integer=["technicians"],
        subject_to=[mf.at_least("availability", "99%")],
    )
    assert (best.outcome, best.feasible) == ("infeasible", False)
    assert "availability >= 0.99 cannot be met" in best.status
    assert f"reachable is {240 / 248:.7g}" in best.status
    assert re.search(r"mtbf >= 33(\.1)? d, or mttr <= 2.42 h\.", best.status)


def test_a_search_that_runs_out_of_nodes_gives_its_best_so_far(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    model = mf.paper_model("IV", arrival_rate=3, d2=1)
    best = mf.optimize(model, **DESIGNS[4][1], max_nodes=1, progress=True)
    assert (best.outcome, best.feasible) == ("out_of_steps", True)
    assert re.search(r"best so far.*gain more than.*`max_nodes`", best.status)
    assert all(x.is_integer() for x in best.parameters.values())
    assert "searching" in capsys.readouterr().err


@pytest.mark.slow
def test_the_shares_of_a_fleet_are_varied_with_a_sum_of_one():
    def spent(fleet, eq):
        return eq.mean_queue + 1.5 * fleet.share[1]

    def of_share(x):
        return spent(fleet := two_classes(share=[1 - x, x]), mf.equilibrium(fleet))

    wanted = optimize.minimize_scalar(of_share, bounds=(0.4, 0.95), options={"xatol": 1e-8}).x
    for lower, share in (0.01, wanted), (0.45, 0.55):
        best = mf.optimize(two_classes(), minimize=spent, vary={"share": (lower, 0.99)})
        assert (best.outcome, best.constraints) == ("optimal", ())
        close(best.model.share, [1 - share, share], 1e-5)
    with pytest.raises(mf.InputError, match="sum to 1"):
        mf.optimize(two_classes(), minimize=spent, vary={"share": (0.6, 0.9)})
