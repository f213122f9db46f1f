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

from mfjax.errors import InputError
from mfjax.models.farm import Farm
from mfjax.models.fleet import SHARE_TOLERANCE
from mfjax.models.shapes import Law
from mfjax.models.tails import Moments, State
from mfjax.numerics.threads import cores, in_this_precision
from mfjax.solvers.simulation.attempts import attempts_of, laws_of, shape_of
from mfjax.solvers.simulation.census import Census, placed
from mfjax.solvers.simulation.jobs import JobTimer
from mfjax.solvers.simulation.process import Sample, TimeScales
from mfjax.solvers.simulation.rounding import whole_counts
from mfjax.solvers.simulation.steps import TURNED_AWAY, Attempts, Log, Pool, Servers, advance
from mfjax.solvers.simulation.timed import UNSEEN

_BLOCK = 2**14  # steps in a call, whose random words then fit the second-level cache
_CACHED_REPLICATIONS = 4  # whose random words a CPU holds at once
_FIRST_LENGTHS = 16  # in a histogram, which doubles when a queue outgrows it
_MOST_SERVERS = 10**8  # a 32-bit random word picks among more too unevenly
_MOST_IN_ALL_REPLICATIONS = 10**9  # at four bytes each


class _Totals(NamedTuple):
    """Over some steps, for each replication."""

    counts: np.ndarray  # of servers by code and class, summed over the steps
    turned_away: np.ndarray
    times: np.ndarray  # a histogram


class _Kernel(NamedTuple):
    """The compiled steps of one model, and the random words that each takes."""

    advance: Callable
    words: int

    @classmethod
    def of(cls, model: Farm, attempts: Attempts) -> "_Kernel":
        shape = shape_of(model)
        return cls(partial(advance, *jax.device_put((model, attempts)), shape), shape.words)


class ServerProcess:
    """Replications of a farm of N servers."""

    absorbed = False
    steps_a_minute = 2 * 10**9
    period = 0.0

    def __init__(self, model: Farm, servers: int, start: State, keys: Array) -> None:
        _check_size(servers, len(keys))
        self._model, self._sizes, shape = model, _class_sizes(model, servers), shape_of(model)
        self._census, self._laws = Census(model, self._sizes, shape), laws_of(model)
        codes = placed(start, self._sizes, self._laws[0])
        attempts, self._rate = attempts_of(model, self._sizes, shape.decoded(codes)[2].any())
        self.work, self._switches = 0, False

        # Each replication has its own generator, so the grouping changes no result.
        seeds = np.asarray(jax.random.key_data(keys))
        self._randoms = [np.random.default_rng(seed) for seed in seeds]
        most = _CACHED_REPLICATIONS if jax.default_backend() == "cpu" else len(keys)
        width = max(size for size in range(1, most + 1) if len(keys) % size == 0)
        self._kernel = _Kernel.of(model, attempts)

        is_down = shape.decoded(codes)[2] > 0
        down = np.bincount(attempts.class_of, is_down).astype(np.int32)
        first = Servers(codes, down, _pool(is_down) if model.routing.samples_working_only else None)
        lengths = max(_FIRST_LENGTHS, codes.max() // shape.codes_per_job + 1)
        counts = np.zeros((lengths * shape.codes_per_job, len(down)))
        np.add.at(counts, (codes, attempts.class_of), 1)

        def group(randoms: list[np.random.Generator]) -> _Group:
            timer = JobTimer(shape, codes, self._sizes, width, len(keys))
            return _Group(first, counts, randoms, timer)

        self._groups = [group(self._randoms[i : i + width]) for i in range(0, len(keys), width)]

    @property
    def events(self) -> int:
        return sum(group.events for group in self._groups)

    @property
    def time_scale(self) -> float:
        return self._sizes.sum() / self._rate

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
                _Kernel.of(model, attempts_of(model, self._sizes, True, self._rate)[0]),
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
            names[i] = f"the rarest phase of {names[i]}" if _rarest_visits(law) < 1 else names[i]
        classes = [f" in class {i}" for i in range(len(down))] if np.ndim(failures) else [""]
        kinds = [f"{name}{where}" for name in names for where in classes]
        rates = sample.rates.sum(0)
        rates = np.where(rates > 0, rates, np.inf)
        return TimeScales(float(relaxation), kinds[rates.argmin()], rates.min())

    def least_half_widths(self, duration: float) -> dict[str, float]:
        """A buffer may turn too few jobs away for their number to vary."""
        arrivals = self._arrivals(duration) * len(self._randoms)
        may_hide = self._model.can_lose_jobs and arrivals
        return {"loss_probability": UNSEEN / arrivals} if may_hide else {}

    def _arrivals(self, duration: float) -> float:
        """Expected, in one replication."""
        return float(self._model.arrival_rate) * self._sizes.sum() * duration

    def _run(self, steps: list[int]) -> list[_Totals]:
        self.work += sum(steps)
        parts = np.reshape(steps, (len(self._groups), -1))
        # One thread until the steps are compiled, or each would compile them.
        with ThreadPoolExecutor(cores() if self.events else 1) as pool:
            run = in_this_precision(partial(_Group.run, kernel=self._kernel))
            return list(pool.map(run, self._groups, parts))

    def _rates(self, moments: Moments) -> np.ndarray:
        """Of services, of the failures of busy servers, and of repairs. Arrivals are no rarer."""
        model = self._model
        busy, down = (x.reshape(len(x), -1) for x in (moments.busy, moments.down))
        # A class that was never seen busy still will be.
        busy = np.where(busy.any(0), busy, model.arrival_rate / model.service_rate)
        failures = model.failure_rate * busy
        repairs = failures + model.server_options.idle_failure_rate * np.maximum(1 - busy - down, 0)
        service, repair = map(_rarest_visits, self._laws)
        rates = service * model.service_rate * busy, failures, repair * repairs
        return np.hstack([rate * self._sizes for rate in rates])


class _Group:
    """Replications that step in one call, and their histograms by code and class."""

    def __init__(
        self,
        servers: Servers,
        counts: np.ndarray,
        randoms: list[np.random.Generator],
        timer: JobTimer,
    ) -> None:
        self._randoms, self._timer = randoms, timer
        self.events = 0
        self._servers, self.counts = jax.tree.map(
            lambda x: np.repeat(x[None], len(randoms), 0), (servers, counts)
        )

    def run(self, steps: np.ndarray, kernel: _Kernel) -> _Totals:
        bits = np.zeros((len(steps), _BLOCK, kernel.words), np.uint32)
        total, turned_away = np.zeros_like(self.counts), np.zeros(len(steps))
        while steps.any():
            now = np.minimum(steps, _BLOCK).astype(np.int32)
            self._draw(bits, now)
            self._servers, logged = kernel.advance(self._servers, bits, now)
            log = Log(*map(np.asarray, logged))
            left, entered = (cells[:, : now.max()] for cells in log[:2])
            while entered.max() >= self.counts[0].size:
                total, self.counts = (np.concat([x, 0 * x], axis=1) for x in (total, self.counts))

            self.events += int(np.count_nonzero(left != entered))
            total += self.counts * now[:, None, None]
            for lane, count in enumerate(now):
                _tally(left[lane, :count], entered[lane, :count], self.counts[lane], total[lane])
                turned_away[lane] += np.count_nonzero(log.server[lane, :count] == TURNED_AWAY)
            self._timer.add(log, now)
            steps = steps - now
        return _Totals(total, turned_away, self._timer.histograms())

    def _draw(self, words: np.ndarray, steps: np.ndarray) -> None:
        """JAX's generators would take twice as long on a CPU as all the rest of a step."""
        for bits, random, count in zip(words, self._randoms, steps, strict=True):
            pairs = bits.reshape(-1).view(np.uint64)[: (count * bits.shape[1] + 1) // 2]
            pairs[:] = random.bit_generator.random_raw(len(pairs))


def _tally(left: np.ndarray, entered: np.ndarray, counts: np.ndarray, total: np.ndarray) -> None:
    """Add a log of moves to a histogram, and to its sum over the steps that follow each."""
    counts, total = counts.reshape(-1), total.reshape(-1)
    steps_after = np.arange(len(left) - 1.0, -1, -1)
    for sign, cells in (-1, left.astype(np.intp)), (1, entered.astype(np.intp)):
        counts += sign * np.bincount(cells, None, len(counts))
        total += sign * np.bincount(cells, steps_after, len(counts))


def _pool(is_down: np.ndarray) -> Pool:
    order = np.argsort(is_down, kind="stable")
    return Pool(order.astype(np.uint32), np.argsort(order).astype(np.uint32))


def _rarest_visits(law: Law) -> float:
    """To a phase, in one service or repair; 1 at most."""
    visits = law.initial @ np.linalg.inv(-law.generator) * -law.generator.diagonal()
    return float(visits[visits > np.finfo(float).eps].min(initial=1).round(12))


@jax.jit
def _downtime(model: Farm, down: Array) -> Array:
    """How long a failed server waits for its repair, by Little's law."""
    down = jnp.maximum(down, 1 / _MOST_SERVERS)
    return down / (model.repair_rate * model.repair.repairs(down, down))


def _check_size(servers: int, replications: int) -> None:
    if servers > (most := min(_MOST_SERVERS, _MOST_IN_ALL_REPLICATIONS // replications)):
        raise InputError(
            f"servers={servers} is more than can be simulated: pass {most:,} at most for "
            f"{replications} replications. For so many, use `equilibrium`."
        )


def _class_sizes(model: Farm, servers: int) -> np.ndarray:
    sizes = np.atleast_1d(model.shares()).astype(float) * servers
    if (abs(sizes - sizes.round()) > SHARE_TOLERANCE * servers).any() or not sizes.round().all():
        raise InputError(
            f"servers={servers} gives classes of {np.round(sizes, 3).tolist()} servers. "
            "Choose a number that every share divides into whole servers."
        )
    return whole_counts(sizes, 1)
