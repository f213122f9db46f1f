"""Farms with moves of their own, against closed forms, a plain Markov chain and simulation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve
from support import close, integral_of_tail

import mfjax as mf

slow = pytest.mark.slow
ALONE = mf.ShortestQueue(d1=1)


class SwitchedOff(mf.Supermarket):
    """The manual's example."""

    off_rate: float = mf.parameter(minimum=0, default=4, kw_only=True)
    setup_rate: float = mf.parameter(positive=True, default=3, kw_only=True)
    up_states = ("off",)

    def moves(self, usual, level):
        return usual | {
            "switch off": mf.Move("working", "off", self.off_rate, when="empty"),
            "set up": mf.Move("off", "working", self.setup_rate, when="busy"),
        }


class WaitsForParts(mf.Supermarket):
    down_states = ("waiting",)

    def moves(self, usual, level):
        return usual | {
            "failure": usual["failure"].replace(target="waiting"),
            "delivery": mf.Move("waiting", "failed", 10),
        }


class Everything(mf.Supermarket):
    """Every kind of move at once. `EVERYTHING` says the same for `plain_chain`."""

    up_states = ("slow", "asleep")
    down_states = ("reboot",)

    def moves(self, usual, level):
        arrival = usual["arrival"]
        return usual | {
            "arrival": arrival.replace(rate=0.4 * arrival.rate),
            "three arrive": arrival.replace(rate=0.2 * arrival.rate, joins=3),
            "arrival while asleep": usual["arrival while asleep"].replace(target="slow"),
            "sleep": mf.Move("working", "asleep", 2, when="empty"),
            "overheat": mf.Move("working", "slow", 0.2 * jnp.minimum(level.length, 4)),
            "slow service": mf.Move("slow", "slow", 3, leaves=1),
            "catch up": mf.Move("slow", "working", 4, leaves=2),
            "crash": mf.Move("slow", "reboot", 0.5, drops=True),
            "boot": mf.Move("reboot", "working", 6),
            "repair": usual["repair"].replace(leaves=1),
        }


EVERYTHING = [  # source, target, the rate at length k, and the change in the length
    ("working", "working", lambda k: 0.4 * 3, 1),
    ("working", "working", lambda k: 0.2 * 3, 3),
    *((state, state, lambda k: 3, 1) for state in ("failed", "slow", "reboot")),
    ("asleep", "slow", lambda k: 3, 1),
    ("working", "working", lambda k: 9 * (k > 0), -1),
    ("working", "failed", lambda k: 2 * (k > 0), 0),
    ("failed", "working", lambda k: 5, -1),
    ("working", "asleep", lambda k: 2 * (k == 0), 0),
    ("working", "slow", lambda k: 0.2 * min(k, 4), 0),
    ("slow", "slow", lambda k: 3 * (k > 0), -1),
    ("slow", "working", lambda k: 4 * (k > 0), -2),
    ("slow", "reboot", lambda k: 0.5, -1000),
    ("reboot", "working", lambda k: 6, 0),
]


def plain_chain(moves, buffer, t):
    """Return the law of one server that works alone, and P(T > t), by listing every state."""
    states = [*itertools.product(sorted({x[0] for x in moves}), range(buffer + 1))]
    states = [(state, k) for state, k in states if state != "asleep" or k == 0]

    def jumps(state, k):
        for source, target, rate, change in moves:
            if source == state and rate(k) and not (change > 0 and k == buffer):
                yield target, min(max(k + change, 0), buffer), rate(k), change

    rates = sparse.lil_array((len(states), len(states)))
    for i, (state, k) in enumerate(states):
        for target, after, rate, _ in jumps(state, k):
            rates[i, states.index((target, after))] += rate
            rates[i, i] -= rate
    rates[:, 0] = 1
    law = dict(zip(states, spsolve(rates.T.tocsr(), np.eye(len(states))[0]), strict=True))

    places = [(state, k, n) for state, k in states for n in range(1, k + 1)]
    index = {place: i for i, place in enumerate(places)}
    start, rates = np.zeros(len(places)), sparse.lil_array((len(places), len(places)))
    for (state, k), chance in law.items():
        for target, after, rate, change in jumps(state, k):
            for n in range(k + 1, after + 1):
                start[index[target, after, n]] += chance * rate
            for n in range(1, k + 1):
                rates[index[state, k, n], index[state, k, n]] -= rate
                if n + min(change, 0) > 0:
                    rates[index[state, k, n], index[target, after, n + min(change, 0)]] += rate
    return law, expm_multiply(t * rates.T.tocsc(), start / start.sum()).sum()


def within_interval(run, expected, name):
    """A 95% interval is missed once in twenty runs, so this allows half as much again."""
    assert abs(run.values[name] - expected.values[name]) <= 1.5 * run.half_width[name], name


def with_setups(arrival_rate, off_rate, setup_rate):
    """Return the mean queue and the share off, for an M/M/1 queue with a service rate of 9."""
    load, per_setup = arrival_rate / 9, arrival_rate / setup_rate
    off_over_idle = off_rate / arrival_rate * (1 + per_setup)
    share_of_rest = off_over_idle / (1 + off_over_idle)
    return load / (1 - load) + share_of_rest * per_setup, (1 - load) * share_of_rest


def test_setup_times_have_their_closed_form():
    eq = mf.equilibrium(SwitchedOff(5, 9, 0, 5, ALONE))
    close([eq.mean_queue, eq.off_share], with_setups(5, 4, 3), 1e-9)
    assert eq.availability == 1


@slow
def test_their_gradients_percentiles_and_sweeps():
    model = SwitchedOff(5, 9, 0, 5, ALONE)
    slope = jax.grad(lambda x: mf.equilibrium(model.replace(setup_rate=x)).mean_queue)(3.0)
    close(slope, jax.grad(lambda x: with_setups(5, 4, x)[0])(3.0), 1e-8)

    # A server that is off at once adds an exponential setup time to an M/M/1 queue's response.
    tail = mf.equilibrium(model.replace(off_rate=1e9)).response_time_tail(1.0)
    close(tail, 4 * np.exp(-3) - 3 * np.exp(-4), 1e-7)

    rates = np.linspace(2, 8, 50)
    data = mf.sweep(model, {"setup_rate": rates})
    close([data["mean_queue"], data["off_share"]], with_setups(5, 4, rates), 1e-8)


@slow
@pytest.mark.parametrize("buffer", [6, None])
def test_every_kind_of_move_against_a_plain_chain(buffer):
    eq = mf.equilibrium(Everything(3, 9, 2, 5, ALONE, buffer=buffer))
    law, late = plain_chain(EVERYTHING, buffer or 60, 0.8)

    def mean(function):
        return sum(chance * function(*state) for state, chance in law.items())

    close(eq.mean_queue, mean(lambda state, k: k), 1e-8)
    close(eq.slow_share, mean(lambda state, k: state == "slow"), 1e-8)
    close(eq.reboot_share, mean(lambda state, k: state == "reboot"), 1e-8)
    close(eq.availability, mean(lambda state, k: state not in ("failed", "reboot")), 1e-8)
    failures = mean(lambda state, k: 2 * (state == "working" and k > 0) + (state == "slow") / 2)
    close(eq.failure_frequency, failures, 1e-8)
    close(eq.throughput, 3 * (1 - eq.loss_probability), 1e-8)
    close(eq.response_time_tail(0.8), late, 1e-7)


@slow
def test_the_usual_moves_again_change_nothing():
    class Again(mf.Supermarket):
        def moves(self, usual, level):
            half = usual["repair"].replace(rate=usual["repair"].rate / 2)
            service = mf.Move("working", "working", self.service_rate, leaves=1)
            return usual | {"repair": half, "other repair": half, "service": service}

    options = {"service_shape": mf.Erlang(2), "repair_shape": mf.Hyperexponential(3)}
    given = 4, 9, 2, 5, mf.PreferWorking(2), mf.Technicians(0.2)
    own, usual = Again(*given, **options), mf.Supermarket(*given, **options)
    close(own.capacity(), usual.capacity(), 1e-10)
    own, usual = mf.equilibrium(own), mf.equilibrium(usual)
    for name in {*usual.measures} - {"flow_gap"}:
        close(own.values[name], usual.values[name], 1e-8)
    close(own.response_time_quantile(0.99), usual.response_time_quantile(0.99), 1e-7)


def test_capacity_follows_from_the_moves():
    close(WaitsForParts(1, 9, 2, 5).capacity(), 9 / (1 + 2 / 10 + 2 / 5), 1e-10)


@slow
def test_technicians_see_only_the_failed_and_an_overload_is_unstable():
    # Where the technicians are all busy, servers fail as often as those mend them.
    scarce = WaitsForParts(3, 9, 2, 5, repair=mf.Technicians(0.1))
    close(scarce.capacity(), 9 * 0.1 * 5 / 2, 1e-10)
    assert mf.equilibrium(scarce, throw=False).status.name == "unstable"
    with pytest.raises(mf.SolveError, match="no steady state"):
        mf.simulate(scarce, servers=10)
    close(mf.equilibrium(scarce.replace(arrival_rate=2)).availability, 1 - 2 / 9 * 0.6, 1e-9)


@slow
def test_a_server_that_waits_for_three_jobs_has_finite_gradients():
    class Threshold(SwitchedOff):
        def moves(self, usual, level):
            setup = mf.Move("off", "working", self.setup_rate * (level.length >= 3))
            return super().moves(usual, level) | {"set up": setup}

    def time(arrival_rate):
        return mf.equilibrium(Threshold(arrival_rate, 9, 2, 5)).mean_response_time

    close(jax.grad(time)(4.0), (time(4.0001) - time(3.9999)) / 0.0002, 1e-5)


@slow
def test_a_server_that_the_third_arrival_wakes():
    class Woken(mf.Supermarket):
        up_states = ("off",)

        def moves(self, usual, level):
            service, arrival = usual["service"], usual["arrival while off"]
            is_last, wakes = level.length == 1, level.length >= 2
            return usual | {
                "service": service.replace(rate=service.rate * ~is_last),
                "last service": service.replace(rate=service.rate * is_last, target="off"),
                "arrival while off": arrival.replace(rate=arrival.rate * ~wakes),
                "wake": arrival.replace(rate=arrival.rate * wakes, target="working"),
            }

    # This is the N-policy, which adds (N - 1) / 2 jobs to an M/M/1 queue.
    close(mf.equilibrium(Woken(5, 9, 0, 5, ALONE)).mean_queue, 5 / 4 + 1, 1e-8)
    close(mf.equilibrium(Woken(5, 9, 0, 5)).off_share, 4 / 9, 1e-8)


@slow
def test_a_fleet_takes_a_rate_for_each_class():
    class Mixed(mf.Fleet):
        up_states = ("off",)

        def moves(self, usual, level):
            return usual | {
                "switch off": mf.Move("working", "off", 4, when="empty"),
                "set up": mf.Move("off", "working", self.repair_rate, when="busy"),
            }

    fleet = Mixed(5, 9, 0, [3, 6], ALONE, share=[0.25, 0.75])
    eq, truth = mf.equilibrium(fleet), with_setups(5, 4, np.array([3, 6]))
    close([eq.class_mean_queue, eq.class_off_share], truth, 1e-8)
    run = mf.simulate(fleet, servers=8)
    assert (abs(run.class_mean_queue - truth[0]) < 1.5 * run.half_width["class_mean_queue"]).all()


@slow
@pytest.mark.parametrize(
    "model",
    [
        SwitchedOff(5, 9, 2, 5, mf.PreferWorking(2), mf.SuperRepairman(2)),
        Everything(4, 9, 2, 5, mf.AvoidFailed(2), buffer=6, service_shape=mf.Erlang(2)),
    ],
    ids=["the manual's", "everything"],
)
def test_fifty_servers_agree_with_simulation(model):
    eq, run = mf.equilibrium(model, servers=50), mf.simulate(model, servers=50, precision=0.005)
    assert run.status.name == "ok"
    for name in eq.measures:
        within_interval(run, eq, name)
    close(run.response_time_quantile(0.99), eq.response_time_quantile(0.99), 0.02)
    close(integral_of_tail(eq, 1e-7, 40), eq.mean_response_time, 1e-3)


@slow
def test_paths_cycles_and_earlier_results():
    model, times = SwitchedOff(5, 9, 2, 5), np.array([0.5, 2, 60])
    path, eq = mf.trajectory(model, times), mf.equilibrium(model)
    close(path.off_share[-1], eq.off_share, 1e-6)
    close(mf.trajectory(model, [0.3], initial=eq).off_share, eq.off_share, 1e-6)
    close(mf.equilibrium(mf.Periodic(model, 1, off_rate=[4, 4])).off_share, eq.off_share, 1e-6)
    run = mf.simulate(model, servers=400, times=times[:2])
    assert (abs(run.off_share - path.off_share[:2]) < 2 * run.half_width["off_share"]).all()


def farm_with(change, **states):
    kind = type("Own", (mf.Supermarket,), {"moves": lambda _, *given: change(*given), **states})
    return kind(5, 9, 2, 5)


def halved(usual, level):
    arrival = usual["arrival"]
    return usual | {"arrival": arrival.replace(rate=arrival.rate / (1 + (level.length > 900)))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (halved, "lose or invent jobs"),
        (lambda usual, _: usual | {"x": mf.Move("failed", "failed", 1, joins=1)}, "invent jobs"),
        (lambda usual, _: usual | {"arrival": usual["arrival"].replace(joins=2)}, "invent jobs"),
        (lambda usual, _: {k: x for k, x in usual.items() if k != "arrival"}, "lose or invent"),
        (lambda *_: mf.Move("working", "failed", 1, when="empty", leaves=1), "invents jobs"),
        (lambda usual, _: usual | {"x": mf.Move("working", "of", 1)}, "names the state 'of'"),
        (lambda usual, x: usual | {"x": mf.Move("working", "failed", 3 - x.length)}, "negative"),
        (lambda usual, _: usual | {"x": mf.Move("working", "failed", [1, 2])}, "Pass a number"),
        (lambda usual, _: usual | {"x": mf.Move("working", "failed", "fast")}, "Pass a number"),
        (lambda usual, _: usual | {"x": mf.Move("working", "working", 1)}, "changes nothing"),
        (lambda *_: {"x": mf.Move("working", "failed", 1)}, "No move leaves the state 'failed'"),
        (lambda *_: mf.Move("working", "failed", 1, when="idle"), "Choose from: always, busy"),
        (lambda *_: mf.Move("working", "failed", 1, leaves=1.5), "leaves"),
        (lambda usual, _: [*usual.values()], "must return a dict"),
    ],
)
def test_a_bad_move_is_refused(change, message):
    with pytest.raises(mf.InputError, match=message):
        farm_with(change)


@pytest.mark.parametrize("states", ["off", ("failed",), ("a b",), ("off", "off")])
def test_bad_names_of_states_are_refused(states):
    with pytest.raises(mf.InputError, match="states"):
        farm_with(lambda usual, _: usual, up_states=states)


def test_a_traced_rate_that_is_negative_is_not_valid():
    class Cooled(mf.Supermarket):
        def moves(self, usual, level):
            return usual | {"failure": usual["failure"].replace(rate=self.failure_rate - 1)}

    is_valid = jax.vmap(lambda x: Cooled(5, 9, x, 5).valid())(jnp.array([0.5, 2]))
    assert is_valid.tolist() == [False, True]


class LongQueuesFirst(mf.Repair):
    def speed_at(self, level):
        return jnp.where(level.length >= 3, 2.0, 0.5) / (1 + level.down)


@slow
def test_a_repair_policy_needs_only_its_speed():
    model = mf.paper_model("I", repair=LongQueuesFirst(), arrival_rate=4)
    eq, run = mf.equilibrium(model, servers=50), mf.simulate(model, servers=50, precision=0.005)
    for name in "mean_queue", "availability", "failure_frequency":
        within_interval(run, eq, name)
    down = np.roots([2, 10, -2]).max()  # 2 (1 - r) = 10 r / (1 + r)
    close(model.capacity(), 9 * (1 - down), 1e-10)


@slow
def test_a_new_speed_replaces_an_inherited_formula_and_rule():
    class Twice(mf.OwnRepairman):
        def speed_at(self, level):
            return 2 * jnp.ones_like(level.down)

    model = mf.paper_model("I", d1=1, repair=Twice())
    truth = mf.equilibrium(mf.paper_model("I", d1=1, repair_rate=10))
    close(mf.equilibrium(model).mean_queue, truth.mean_queue, 1e-8)
    within_interval(mf.simulate(model, servers=5), truth, "availability")
