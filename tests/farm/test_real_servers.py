"""Farms with options: reference values, closed forms, and random combinations."""

import json

import jax
import numpy as np
import pytest
from support import (
    REFERENCE,
    close,
    differences,
    integral_of_tail,
    real_farm,
    slow,
    two_classes,
    web_servers,
    within,
)

import mfjax as mf
from examples.threshold import Batching, Threshold

ROWS = json.loads((REFERENCE / "servers.json").read_text())
MEASURES = "mean_queue", "queue_variance", "availability", "throughput", "mean_response_time"
VARIED = mf.paper_model("I", service_shape=mf.Hyperexponential(4))


@pytest.mark.parametrize("number", [slow(n) if n else n for n in range(len(ROWS))])
def test_reference_values(number):
    row = ROWS[number]
    eq = mf.equilibrium(real_farm(row["given"]))
    close(eq.measures, {name: row[name] for name in MEASURES}, 1e-8)
    close(eq.measures.get("loss_probability", 0), row["loss_probability"], 1e-8)
    close(eq.response_time_quantile([0.5, 0.99]), [row["p50"], row["p99"]], 1e-8)
    close(eq.response_time_tail(row["t"]), row["P(T>t)"], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 7, 13])
def test_reference_gradients(number):
    row = ROWS[number]
    gradient = mf.sensitivities(real_farm(row["given"]), measures=["mean_queue", "p99"]).gradient
    close(gradient["mean_queue"], row["d_mean_queue"], 1e-6)
    close(gradient["p99"]["arrival_rate"], row["d_p99/d_arrival_rate"], 1e-6)


@pytest.mark.parametrize(
    ("shape", "load", "wanted"),
    [
        (mf.Hyperexponential(2), 0.5, 1.372707),
        (mf.Hyperexponential(2), 0.9, 3.182347),
        (mf.Hyperexponential(10), 0.5, 2.042721),
        (mf.Hyperexponential(10), 0.9, 6.751274),
        slow(mf.Erlang(2), 0.9, 2.18962),
        slow(mf.Erlang(4), 0.9, 1.97695),
    ],
)
def test_figures_of_hellemans(shape, load, wanted):
    model = mf.Supermarket(load, 1, 0, 1, service_shape=shape)
    close(mf.equilibrium(model).mean_response_time, wanted, 0, atol=1e-4)


def lone_server(model):
    """The mean response time at d1 = 1: Pollaczek-Khinchine, for services with their repairs."""
    stretch = 1 + model.failure_rate / model.repair_rate
    mean = stretch / model.service_rate
    repairs = 2 * model.failure_rate / (model.service_rate * model.repair_rate**2)
    square = (1 + model.service_scv) * mean**2 + repairs
    return mean + model.arrival_rate * square / (2 * (1 - model.arrival_rate * mean))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"arrival_rate": 0},
        {"service_scv": 1},
        {"arrival_rate": 6.42},
        {"failure_rate": 2e9, "repair_rate": 5e9},
        {"failure_rate": 1e-8, "repair_rate": 0.1},
    ],
)
def test_one_server_alone_from_empty_to_saturated(changes):
    model = VARIED.replace(**{"d1": 1, "arrival_rate": 3} | changes)
    result = mf.sensitivities(model, measures="mean_response_time", levels=65_536)
    close(result.measures["mean_response_time"], lone_server(model), 1e-8)
    wanted = jax.grad(lone_server)(jax.device_put(model)).parameters
    wanted.pop("d1")
    for name, slope in wanted.items():
        rounding = 1e-15 / (model.parameters[name] or 1)  # for a slope that is 0
        close(result.gradient["mean_response_time"][name], slope, 1e-6, rounding)


@pytest.mark.slow
def test_the_papers_servers_at_real_magnitudes_hold_thousands_of_jobs():
    plain = mf.equilibrium(web_servers())
    eq = mf.equilibrium(web_servers(service_shape=mf.Hyperexponential(1)))
    assert plain.depth > 5000
    close(eq.measures, plain.measures, 1e-8)
    close(integral_of_tail(eq, 1e-9, 1e6), plain.mean_response_time, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0, 0.5, 1, 30])
def test_a_buffer_gives_the_finite_queue(load):
    model = mf.Supermarket(load, 1, 0, 1, mf.ShortestQueue(1), buffer=6)
    eq, chances = mf.equilibrium(model), load ** np.arange(7) / (load ** np.arange(7)).sum()
    close([eq.loss_probability, eq.tail(7), eq.tail(6)], [chances[-1], 0, chances[-1]], 1e-12)
    close(eq.quantile(0.999), np.searchsorted(chances.cumsum(), 0.999), 0)
    close(eq.mean_response_time, chances[:-1] @ np.arange(1, 7) / chances[:-1].sum(), 1e-12)
    assert model.capacity() == np.inf


@pytest.mark.slow
def test_threshold_routing_and_a_speed_by_length_give_their_birth_death_chain():
    model = mf.Supermarket(0.8, 1, 0, 1, Threshold(3, threshold=2), service_speed=Batching(0.5))
    lengths, long = np.arange(200), 0.5
    for _ in range(300):
        arrivals = 0.8 * np.where(lengths < 2, (1 - long**3) / (1 - long), long**2)
        weights = np.cumprod([1, *arrivals / (1.5 - 0.5 / (lengths + 1))])
        long = (long + weights[2:].sum() / weights.sum()) / 2
    close(mf.equilibrium(model).mean_queue, weights @ np.arange(201) / weights.sum(), 1e-11)


@pytest.mark.slow
def test_light_traffic_has_the_limits_and_their_slopes():
    model = two_classes(
        routing=mf.ShortestQueue(1.0),
        repair=mf.SuperRepairman(),
        idle_failure_rate=1,
        on_failure="drop",
    )
    names, step = ["mean_response_time", "loss_probability"], 1e-4
    at_zero, near = (
        mf.sensitivities(model.replace(arrival_rate=x), measures=names) for x in (0, step)
    )
    for name in names:
        slope = (at_zero.gradient[name]["arrival_rate"] + near.gradient[name]["arrival_rate"]) / 2
        close(near.measures[name] - at_zero.measures[name], slope * step, 1e-6)


def test_technicians_who_cannot_keep_up():
    model = mf.paper_model("I", repair=mf.Technicians(0.2))
    close(model.capacity(), 9 * 0.2 * 5 / 2, 1e-12)
    assert mf.equilibrium(model, throw=False).status.name == "unstable"
    spare = mf.equilibrium(model.replace(crew_share=0.3))
    close(spare.mean_queue, 1.65096952003, 1e-10)


@pytest.mark.slow
def test_second_derivatives_and_the_ode():
    model = VARIED.replace(idle_failure_rate=0.5, buffer=3)
    close(mf.equilibrium(model, method="ode").measures, mf.equilibrium(model).measures, 1e-10)
    slope = jax.jit(jax.grad(lambda m: mf.equilibrium(m, throw=False).loss_probability))
    second = jax.jit(jax.jacfwd(lambda x: slope(model.replace(d1=x)).service_scv))(2.0)
    close(second, differences(lambda m: slope(m).service_scv, model)["d1"], 1e-6)


def random_farm(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    def shape():
        cyclic = mf.PhaseType([0.6, 0.4], [[-3, random.uniform(0, 2)], [0.3, -1]])
        return one_of(None, mf.Erlang(2), mf.Hyperexponential(random.uniform(1, 4)), cyclic)

    routings = mf.HealthChecked, mf.ShortestQueue, mf.AvoidFailed, Threshold, mf.PreferWorking
    repairs = mf.Technicians(0.6), mf.SuperRepairman(3), mf.OwnRepairman(), mf.RepairCrew(2, 0.02)
    repair, classes = repairs[seed % 4], (2,) if seed % 3 == 1 else ()
    kind, more = (mf.Fleet, {"share": [0.4, 0.6]}) if classes else (mf.Supermarket, {})
    return kind(
        random.uniform(2, 4.5),
        random.uniform(8, 12, classes),
        random.uniform(0.5, 2, classes),
        random.uniform(4, 8, classes),
        routings[seed % 5](one_of(2, 3)),
        repair,
        service_shape=shape(),
        repair_shape=shape() if repair.is_even else None,
        service_speed=one_of(None, None, Batching(random.uniform(0, 1))),
        idle_failure_rate=one_of(None, random.uniform(0, 1)),
        on_failure=one_of("keep", "drop"),
        buffer=one_of(None, 2, 4),
        **more,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4, 5])
def test_random_combinations_conserve_jobs_and_agree_with_little_and_the_simulator(seed):
    model = random_farm(seed)
    eq = mf.equilibrium(model)
    lost = eq.measures.get("loss_probability", 0)
    close(eq.throughput, model.arrival_rate * (1 - lost), 1e-11)
    close(integral_of_tail(eq, 1e-9, 300), eq.mean_response_time, 1e-8)

    # With 1,000 servers the mean field is off by up to 0.3%.
    run = mf.simulate(model, servers=1000, precision=0.006, replications=16, key=seed)
    for name in eq.measures.keys() - {"flow_gap"}:
        within(run, name, eq.measures[name], slack=0.003 * max(eq.measures[name], 0.1))
    for name, probability in ("p50", 0.5), ("p99", 0.99):
        wanted = eq.response_time_quantile(probability)
        close(run.response_time_quantile(probability), wanted, 0.003, 2 * run.half_width[name])
