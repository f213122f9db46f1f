"""Simulated events a second beside cimba, on the model without failures: ρ = 0.9, d = 2, N = 100.

cimba gets its quickest form: one process that draws the next event, with no calendar of services.
"""

import cimba as cb

import mfjax as mf
from benchmarks.measure import agree, timed
from mfjax.core.display import Table

LOAD, SERVERS, WARMUP, HORIZON, REPLICATIONS = 0.9, 100, 300.0, 10_000.0, 32


class Farm(cb.Model):
    queues: cb.Array[int] = cb.Array(SERVERS)
    mean_queue: cb.Output[float]
    events: cb.Output[float]

    @cb.process
    def steps(self):
        jobs, events, total, count = 0, 0, 0.0, 0
        while cb.now() < WARMUP + HORIZON:
            cb.hold(cb.random.exponential(1 / (SERVERS * (1 + LOAD))))
            server = cb.random.dice(0, SERVERS - 1)
            if cb.random.uniform() < LOAD / (1 + LOAD):
                other = cb.random.dice(0, SERVERS - 1)
                self.queues[other if self.queues[other] < self.queues[server] else server] += 1
                jobs, events = jobs + 1, events + 1
            elif self.queues[server] > 0:
                self.queues[server] -= 1
                jobs, events = jobs - 1, events + 1
            if cb.now() > WARMUP:
                total, count = total + jobs, count + 1
        self.mean_queue, self.events = total / count / SERVERS, float(events)


def by_cimba():
    farm, window = Farm(), cb.Window(duration=2 * HORIZON)
    found = cb.Experiment(farm, replications=REPLICATIONS, window=window, seed=0).run()[farm]
    return found.mean_queue.values.mean(), found.events.values.sum()


def by_mfjax():
    model = mf.paper_model("I", arrival_rate=LOAD, service_rate=1, failure_rate=0)
    run = mf.simulate(model, servers=SERVERS, horizon=HORIZON, progress=False)
    return run.mean_queue, run.events


def run():
    (theirs, their_events), their_first, their_time = timed(by_cimba, 3)
    (ours, events), first, seconds = timed(by_mfjax, 3)
    agree("cimba", [theirs], [ours], 0.02)
    rows = [
        ["cimba", their_events / their_time / 1e6, their_first - their_time],
        ["mfjax", events / seconds / 1e6, first - seconds],
    ]
    yield Table(["simulator", "million events a second", "compile s"], rows, 3)
