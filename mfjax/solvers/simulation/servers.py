"""A farm, server by server.

The process is uniformised: attempts come at one constant rate, and one that finds its
server idle, say, changes nothing. That is exact, and a step takes the same time for any N.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError
from mfjax.models.farm import Farm
from mfjax.models.fleet import SHARE_TOLERANCE
from mfjax.models.tails import Moments, Tails
from mfjax.numerics.threads import cores, in_this_precision
from mfjax.solvers.simulation.process import Sample, TimeScales
from mfjax.solvers.simulation.rounding import whole_counts
from mfjax.solvers.simulation.steps import Attempts, Servers, advance, words

_BLOCK = 2**14  # steps in a call, whose random words then fit the second-level cache
_CACHED_REPLICATIONS = 4  # whose random words a CPU holds at once
_FIRST_CODES = 32  # in a histogram, which doubles when a queue outgrows it
_MOST_SERVERS = 10**8  # a 32-bit random word picks among more too unevenly
_MOST_IN_ALL_REPLICATIONS = 10**9  # at four bytes each
_MOST_SAMPLES = 1000  # each is compiled apart, and takes a random word in every step


class ServerProcess:
    """Replications of a farm of N servers."""

    absorbed = False
    steps_a_minute = 2 * 10**9

    def __init__(self, model: Farm, servers: int, start: Tails, keys: Array) -> None:
        _check_size(servers, len(keys))
        self._model = model
        self._sizes = _class_sizes(model, servers)
        self._classes = np.shape(model.service_rate)
        widths = _whole("d1", float(model.routing.d1)), _whole("d2", float(model.repair.samples))
        attempts, self._rate = _attempts(model, self._sizes, bool(start.failed.any()))
        self.time_scale, self.work = servers / self._rate, 0
        self.step_rate = self._rate * len(keys)

        # Each replication has its own generator, so the grouping changes no result.
        self._randoms = [
            np.random.default_rng(key) for key in np.asarray(jax.random.key_data(keys))
        ]
        most = _CACHED_REPLICATIONS if jax.default_backend() == "cpu" else len(keys)
        width = max(size for size in range(1, most + 1) if len(keys) % size == 0)
        step = partial(advance, *jax.device_put((model, attempts)), widths)
        codes = _placed(start, self._sizes)
        self._groups = [
            _Group(step, words(*widths), codes, attempts.class_of, self._randoms[i : i + width])
            for i in range(0, len(keys), width)
        ]

    @property
    def events(self) -> int:
        return sum(group.events for group in self._groups)

    def average(self, duration: float) -> Sample:
        # Every step lasts equally long on average, so averages over steps are over time.
        steps = max(1, round(duration * self._rate))
        return self._sample([total / steps for total in self._run([steps] * len(self._randoms))])

    def observe(self, duration: float) -> Sample:
        self._run([random.poisson(duration * self._rate) for random in self._randoms])
        return self._sample([group.counts for group in self._groups])

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        """Every kind of event matters in every class, since each has a measure of its own."""
        model, down = self._model, np.atleast_1d(sample.moments.down.mean(0))
        failing = (down > 0) | (model.arrival_rate * model.failure_rate > 0)
        downtime = np.asarray(_downtime(model, down.astype(model.repair_rate.dtype)))
        relaxation = max(np.max(1 / model.service_rate), downtime[failing].max(initial=0))

        classes = [f" in class {i}" for i in range(len(down))] if self._classes else [""]
        kinds = [f"{kind}{where}" for kind in ("a service", "a failure") for where in classes]
        rates = sample.rates.sum(0)
        rates = np.where(rates > 0, rates, np.inf)
        return TimeScales(float(relaxation), kinds[rates.argmin()], rates.min())

    def _run(self, steps: list[int]) -> list[np.ndarray]:
        self.work += sum(steps)
        parts = np.reshape(steps, (len(self._groups), -1))
        # One thread until the steps are compiled, or each would compile them.
        with ThreadPoolExecutor(cores() if self.events else 1) as pool:
            return list(pool.map(in_this_precision(_Group.run), self._groups, parts))

    def _sample(self, groups: list[np.ndarray]) -> Sample:
        codes = max(counts.shape[1] for counts in groups)
        counts = np.concat([np.pad(x, [(0, 0), (0, codes - x.shape[1]), (0, 0)]) for x in groups])
        shares = np.swapaxes(counts / self._sizes, 1, 2).reshape(len(counts), *self._classes, -1, 2)
        working, failed = shares[..., 1:, 0], shares[..., 1:, 1]
        both, jobs = working + failed, np.arange(1.0, shares.shape[-2])
        tails = (np.cumsum(x[..., ::-1], -1)[..., ::-1] for x in (working, failed))
        moments = Moments(working.sum(-1), failed.sum(-1), both @ jobs, both @ jobs**2)
        return Sample(Tails(*tails), moments, self._rates(moments.busy))

    def _rates(self, busy: np.ndarray) -> np.ndarray:
        """Of services and of failures. Arrivals and repairs come as often in the long run."""
        model, busy = self._model, busy.reshape(len(busy), -1)
        # A class that was never seen busy still will be.
        busy = np.where(busy.any(0), busy, model.arrival_rate / model.service_rate) * self._sizes
        return np.hstack([model.service_rate * busy, model.failure_rate * busy])


class _Group:
    """Replications that step in one call, and their histograms by code and class."""

    def __init__(
        self, step: Any, words: int, codes: np.ndarray, class_of: np.ndarray, randoms: list
    ) -> None:
        self._step, self._randoms = step, randoms
        self.events = 0
        self._bits = np.zeros((len(randoms), _BLOCK, words), np.uint32)
        down = np.bincount(class_of, codes % 2).astype(np.int32)
        self._servers = Servers(*(np.tile(x, (len(randoms), 1)) for x in (codes, down)))
        width = max(_FIRST_CODES, codes.max() // 2 * 2 + 2)
        self.counts = np.zeros((len(randoms), width, len(down)))
        for counts in self.counts:
            np.add.at(counts, (codes, class_of), 1)

    def run(self, steps: np.ndarray) -> np.ndarray:
        """Take `steps`, and return each histogram summed over them."""
        total = np.zeros_like(self.counts)
        while steps.any():
            now = np.minimum(steps, _BLOCK).astype(np.int32)
            self._draw(now)
            self._servers, log = self._step(self._servers, self._bits, now)
            left, entered = (np.asarray(cells)[:, : now.max()] for cells in log)
            while entered.max() >= self.counts[0].size:
                total, self.counts = (np.concat([x, 0 * x], axis=1) for x in (total, self.counts))

            self.events += int(np.count_nonzero(left != entered))
            total += self.counts * now[:, None, None]
            for lane, count in enumerate(now):
                _tally(left[lane, :count], entered[lane, :count], self.counts[lane], total[lane])
            steps = steps - now
        return total

    def _draw(self, steps: np.ndarray) -> None:
        """JAX's generators would take twice as long on a CPU as all the rest of a step."""
        for bits, random, count in zip(self._bits, self._randoms, steps, strict=True):
            pairs = bits.reshape(-1).view(np.uint64)[: (count * bits.shape[1] + 1) // 2]
            pairs[:] = random.bit_generator.random_raw(len(pairs))


def _tally(left: np.ndarray, entered: np.ndarray, counts: np.ndarray, total: np.ndarray) -> None:
    """Add a log of moves to a histogram, and to its sum over the steps that follow each."""
    counts, total = counts.reshape(-1), total.reshape(-1)
    steps_after = np.arange(len(left) - 1.0, -1, -1)
    for sign, cells in (-1, left.astype(np.intp)), (1, entered.astype(np.intp)):
        counts += sign * np.bincount(cells, None, len(counts))
        total += sign * np.bincount(cells, steps_after, len(counts))


def _attempts(model: Farm, sizes: np.ndarray, starts_failed: bool) -> tuple[Attempts, float]:
    """The table of attempts, and their total rate."""
    ever_failed = starts_failed or np.any(model.failure_rate)
    repairs = model.repair_rate * model.repair.attempts * ever_failed
    by_class = [rate * sizes for rate in (model.service_rate, model.failure_rate, repairs)]
    rates = np.cumsum(np.hstack([model.arrival_rate * sizes.sum(), *by_class]), dtype=float)
    attempts = Attempts(
        thresholds=np.minimum(rates[:-1] / rates[-1] * 2.0**32, 2**32 - 1).astype(np.uint32),
        kinds=np.repeat(np.arange(4, dtype=np.int32), [1, *[len(sizes)] * 3]),
        firsts=np.hstack([0, *[np.cumsum(sizes) - sizes] * 3]).astype(np.uint32),
        sizes=np.hstack([sizes.sum(), *[sizes] * 3]).astype(np.uint32),
        class_of=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
    )
    return attempts, rates[-1]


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


def _whole(name: str, value: float) -> int:
    if value != round(value):
        raise InputError(
            f"{name}={value:g} cannot be simulated: only a whole number of servers can be "
            f"sampled. Use {int(value)} or {int(value) + 1}."
        )
    if value > _MOST_SAMPLES:
        raise InputError(
            f"{name}={value:g} is more than can be simulated: pass {_MOST_SAMPLES:,} at most. "
            "For so many, use `equilibrium`."
        )
    return round(value)


def _class_sizes(model: Farm, servers: int) -> np.ndarray:
    sizes = np.atleast_1d(model.shares()).astype(float) * servers
    if (abs(sizes - sizes.round()) > SHARE_TOLERANCE * servers).any() or not sizes.round().all():
        raise InputError(
            f"servers={servers} gives classes of {np.round(sizes, 3).tolist()} servers. "
            "Choose a number that every share divides into whole servers."
        )
    return whole_counts(sizes, 1)


def _placed(start: Tails, sizes: np.ndarray) -> np.ndarray:
    """The code of each server, for a farm as near to `start` as whole servers come."""
    tails = np.stack([np.atleast_2d(tail) for tail in start.from_zero()], -1).astype(float)
    shares = np.maximum(-np.diff(tails, axis=1, append=0), 0).reshape(len(sizes), -1)
    codes = np.arange(shares.shape[1], dtype=np.int32)
    counts = (whole_counts(row / row.sum(), size) for row, size in zip(shares, sizes, strict=True))
    return np.concat([np.repeat(codes, count) for count in counts])
