"""A farm, server by server.

The process is uniformised: attempts come at one constant rate, and one that finds its
server idle, say, changes nothing. That is exact, and a step takes the same time for any N.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, spelt
from mfjax.core.moments import Moments
from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.placement import with_these_settings
from mfjax.core.tails import State
from mfjax.farm.fleet import SHARE_TOLERANCE
from mfjax.farm.model import Farm
from mfjax.farm.simulation.attempts import attempts_of, laws_of, shape_of
from mfjax.farm.simulation.census import Census
from mfjax.farm.simulation.jobs import JobTimer, TimedChanges
from mfjax.farm.simulation.steps import Attempts, Pool, Servers
from mfjax.farm.simulation.tally import MOST_STEPS, Lane, Tally, advance
from mfjax.meanfield.simulation.process import Sample, TimeScales, rarest_visits
from mfjax.meanfield.simulation.rounding import placed, whole_counts
from mfjax.meanfield.simulation.timed import UNSEEN

_GROUP = 4  # replications in one call on a CPU
_FIRST_CELLS, _CELL_GROWTH = 2**11, 16  # that a call has room for; each size compiles anew
_FIRST_LENGTHS = 16  # in a histogram, which doubles when a queue outgrows it
_MOST_SERVERS = 10**8  # a 32-bit random word picks among more too unevenly
_MOST_IN_ALL_REPLICATIONS = 10**9  # at four bytes each
# Timing a job takes longer than simulating it. So only so many servers are timed in a replication,
# and beyond this many steps in all replications, fewer and fewer.
_MOST_TIMED_SERVERS, _STEPS_WITH_ALL_TIMED = 2**12, 2**21


class _Totals(NamedTuple):
    """Over some steps, for each replication."""

    counts: np.ndarray  # of servers by code and class, summed over the steps
    turned_away: np.ndarray
    times: np.ndarray  # a histogram


class ServerProcess:
    """Replications of a farm of N servers."""

    absorbed = False
    steps_a_minute = 2 * 10**9
    period = 0.0

    def __init__(self, model: Farm, servers: int, start: State, keys: Array) -> None:
        self._model, self._sizes = model, class_sizes(model, servers, len(keys))
        shape = shape_of(model)
        self._census, self._laws = Census(model, self._sizes, shape), laws_of(model)
        codes = placed(start, self._sizes, self._laws[0])
        attempts, self._rate = attempts_of(model, self._sizes, shape.decoded(codes)[2].any())
        self.work, self._switches = 0, False

        # Each replication has its own generators, so the grouping changes no path.
        self._randoms = [*map(np.random.default_rng, np.asarray(jax.random.key_data(keys)))]
        seeds = np.concat([random.bit_generator.random_raw(1) for random in self._randoms])
        width = max(size for size in range(1, _GROUP + 1) if len(keys) % size == 0)
        self._kernel = _kernel(model, attempts)

        is_down = shape.decoded(codes)[2] > 0
        down = np.bincount(attempts.class_of, is_down).astype(np.int32)
        first = Servers(codes, down, _pool(is_down) if model.routing.samples_working_only else None)
        lengths = max(_FIRST_LENGTHS, codes.max() // shape.codes_per_job + 1)
        counts = np.zeros((lengths * shape.codes_per_job, len(down)))
        np.add.at(counts, (codes, attempts.class_of), 1)

        def group(seeds: np.ndarray) -> _Group:
            timer = JobTimer(shape.decoded(codes)[0], self._sizes, width, _MOST_TIMED_SERVERS)
            return _Group(first, counts, seeds, timer, len(keys))

        self._groups = [group(seeds[i : i + width]) for i in range(0, len(keys), width)]

    @property
    def events(self) -> int:
        return sum(group.events for group in self._groups)

    @property
    def time_scale(self) -> float:
        return self._sizes.sum() / self._rate

    @property
    def job_unit(self) -> float:
        return 1 / self._rate

    @property
    def step_rate(self) -> float:
        return self._rate * len(self._randoms)

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        """All attempt at one rate, so that a job's steps still tell its time."""
        own, self._switches = (self._model, self._census, self._kernel), True
        self._rate = max(attempts_of(model, self._sizes, True)[1] for model in models)
        choices = [
            (
                model,
                Census(model, self._sizes, shape_of(model)),
                _kernel(model, attempts_of(model, self._sizes, True, self._rate)[0]),
            )
            for model in models
        ]

        def switch(index: int | None) -> None:
            self._model, self._census, self._kernel = own if index is None else choices[index]

        return switch

    def average(self, duration: float) -> Sample:
        """Every step lasts equally long on average, so averages over steps are over time.

        But where the model changes at set times, the number of steps before that is random, and
        the state after the last lasts as long as the others.
        """
        if self._switches:
            steps = [random.poisson(duration * self._rate) for random in self._randoms]
        else:
            steps = [max(1, round(duration * self._rate))] * len(self._randoms)
            duration = steps[0] / self._rate
        counts, turned_away, times = zip(*self._run(steps), strict=True)
        states = np.reshape(steps, (len(self._groups), -1, 1, 1)) + self._switches
        means = [
            (total + self._switches * group.counts) / count
            for total, group, count in zip(counts, self._groups, states, strict=True)
        ]
        arrivals = self._arrivals(duration)
        state, moments = self._census(
            means, np.concat(turned_away) / arrivals if arrivals else None
        )
        return Sample(state, moments, self._rates(moments), np.concat(times) / duration)

    def observe(self, duration: float) -> Sample:
        self._run([random.poisson(duration * self._rate) for random in self._randoms])
        state, moments = self._census([group.counts for group in self._groups], None)
        return Sample(state, moments, self._rates(moments))

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        """Every kind of event matters in every class, since each has a measure of its own."""
        model, down = self._model, np.atleast_1d(sample.moments.down.mean(0))
        failures = model.arrival_rate * model.failure_rate + model.server_options.idle_failure_rate
        downtime = np.asarray(_downtime(model, down.astype(model.repair_rate.dtype)))
        downtime = downtime[(down > 0) | (failures > 0)].max(initial=0)
        service, repair = (np.linalg.inv(-law.generator).sum(1).max() for law in self._laws)
        relaxation = max(service * np.max(1 / model.service_rate), repair * downtime)

        names = [f"a {kind}" for kind in ("service", "failure", "repair")]
        for i, law in zip((0, 2), self._laws, strict=True):
            names[i] = f"the rarest phase of {names[i]}" if rarest_visits(law) < 1 else names[i]
        classes = [f" in class {i}" for i in range(len(down))] if np.ndim(failures) else [""]
        kinds = [f"{name}{where}" for name in names for where in classes]
        rates = sample.rates.sum(0)
        rates = np.where(rates > 0, rates, np.inf)
        return TimeScales(float(relaxation), kinds[rates.argmin()], rates.min())

    def least_half_widths(self, duration: float) -> dict[str, float]:
        return least_half_widths(self._model, self._sizes.sum() * duration * len(self._randoms))

    def _arrivals(self, duration: float) -> float:
        """Expected, in one replication."""
        return float(self._model.arrival_rate) * self._sizes.sum() * duration

    def _run(self, steps: list[int]) -> list[_Totals]:
        self.work += sum(steps)
        parts = np.reshape(steps, (len(self._groups), -1))
        run = with_these_settings(partial(_Group.run, kernel=self._kernel))
        # One thread until the steps are compiled, or each would compile them.
        with ThreadPoolExecutor(cores() if self.events else 1) as pool:
            return list(pool.map(run, self._groups, parts))

    def _rates(self, moments: Moments) -> np.ndarray:
        """Of services, of the failures of busy servers, and of repairs. Arrivals are no rarer."""
        model = self._model
        busy, down = (x.reshape(len(x), -1) for x in (moments.busy, moments.down))
        # A class that was never seen busy still will be.
        busy = np.where(busy.any(0), busy, model.arrival_rate / model.service_rate)
        failures = model.failure_rate * busy
        repairs = failures + model.server_options.idle_failure_rate * np.maximum(1 - busy - down, 0)
        service, repair = map(rarest_visits, self._laws)
        rates = service * model.service_rate * busy, failures, repair * repairs
        return np.hstack([rate * self._sizes for rate in rates])


class _Group:
    """Replications that step in one call, and their histograms by code and class."""

    def __init__(
        self,
        servers: Servers,
        counts: np.ndarray,
        seeds: np.ndarray,
        timer: JobTimer,
        replications: int,
    ) -> None:
        self._seeds, self._timer, self._replications = seeds, timer, replications
        self.events, self._clocks = 0, np.zeros(len(seeds), np.int64)
        self._servers, self.counts = jax.tree.map(
            lambda x: np.repeat(x[None], len(seeds), 0), (servers, counts)
        )

    def run(self, steps: np.ndarray, kernel: Callable) -> _Totals:
        total, turned_away = np.zeros_like(self.counts), np.zeros(len(steps))
        while steps.any():
            servers, tally = self._advanced(np.minimum(steps, MOST_STEPS), kernel)
            used = np.flatnonzero(tally.entered.any(0)).max(initial=0)
            while used >= self.counts[0].size:
                total, self.counts = (np.concat([x, 0 * x], axis=1) for x in (total, self.counts))
            if (cells := self.counts[0].size) >= tally.entered.shape[1]:
                continue  # the same steps again, with room for all cells

            gains, dated_gains = (x.reshape(total.shape) for x in tally.gains(cells))
            # Summed over the states before each step. A gain is in those after its own.
            self.counts += gains
            total += self.counts * tally.steps[:, None, None] - gains - dated_gains
            self._time_jobs(tally)
            self._servers, self._clocks = servers, self._clocks + tally.steps
            self.events += int(tally.events.sum())
            steps, turned_away = steps - tally.steps, turned_away + tally.turned_away
        return _Totals(total, turned_away, self._timer.histograms())

    def _time_jobs(self, tally: Tally) -> None:
        lanes = np.repeat(np.arange(len(self._clocks), dtype=np.int32), tally.timed_count)
        rows = np.concat([x[:n] for x, n in zip(tally.timed, tally.timed_count, strict=True)])
        steps, servers, more_jobs = rows.T
        self._timer.add(TimedChanges(lanes, servers, self._clocks[lanes] + 1 + steps, more_jobs))
        all_steps = (self._clocks + tally.steps).min() * self._replications
        self._timer.thin(2 * all_steps / _STEPS_WITH_ALL_TIMED)

    def _advanced(self, steps: np.ndarray, kernel: Callable) -> tuple[Servers, Tally]:
        cells = _FIRST_CELLS
        while cells <= self.counts[0].size:
            cells *= _CELL_GROWTH
        lanes = Lane(self._servers, self._seeds, np.uint64(self._clocks), np.uint32(steps))
        with jax.enable_x64(True):
            servers, tally = kernel(cells, np.uint32(self._timer.stride), lanes)
        return servers, jax.tree.map(np.asarray, tally)


def _kernel(model: Farm, attempts: Attempts) -> Callable:
    return partial(advance, *jax.device_put((model, attempts)), shape_of(model))


def _pool(is_down: np.ndarray) -> Pool:
    order = np.argsort(is_down, kind="stable")
    return Pool(order.astype(np.uint32), np.argsort(order).astype(np.uint32))


@jax.jit
def _downtime(model: Farm, down: Array) -> Array:
    """How long a failed server waits for its repair, by Little's law."""
    down = jnp.maximum(down, 1 / _MOST_SERVERS)
    return down / (model.repair_rate * model.repair.repairs(down, down))


def least_half_widths(model: Farm, server_time: float) -> dict[str, float]:
    """Allow for losses that are too rare to vary in this total time of all servers."""
    arrivals = float(model.arrival_rate) * server_time
    return {"loss_probability": UNSEEN / arrivals} if arrivals and model.can_lose_jobs else {}


def class_sizes(model: Farm, servers: int, replications: int) -> np.ndarray:
    """Return the number of servers in each class, if so many can be simulated."""
    if servers > (most := min(_MOST_SERVERS, _MOST_IN_ALL_REPLICATIONS // replications)):
        raise InputError.of(
            "servers",
            str(servers),
            f"is more than can be simulated: pass {most:,} at most for {replications} "
            f"replications. For so many, use {spelt('equilibrium')}.",
        )
    sizes = np.atleast_1d(model.shares()).astype(float) * servers
    if (abs(sizes - sizes.round()) > SHARE_TOLERANCE * servers).any() or not sizes.round().all():
        raise InputError.of(
            "servers",
            str(servers),
            f"gives classes of {np.round(sizes, 3).tolist()} servers. Choose a number that every "
            "share divides into whole servers.",
        )
    return whole_counts(sizes, 1)
