"""The jobs and the failures that come to a simulated cluster: drawn, or as a log has them."""

import bisect
import itertools
from typing import NamedTuple

import jax
import numpy as np

from mfjax.cluster.bursts import Modulation
from mfjax.cluster.model import Cluster
from mfjax.core.shapes import Law
from mfjax.numerics.probability.modulated import Environment

_SURE = 1e-300  # a failure that needs only one server to work

_environment = jax.jit(lambda bursts: bursts.environment())


class Recorded(NamedTuple):
    """In the time of the run, and rising strictly. What is None is drawn from the model."""

    arrivals: np.ndarray | None = None
    sizes: np.ndarray | None = None
    failures: np.ndarray | None = None


def environment_of(bursts: Modulation | None) -> Environment:
    """In NumPy."""
    if bursts is None:
        return Environment(np.ones(1), np.zeros((1, 1)), np.ones(1))  # type: ignore[arg-type]
    return jax.tree.map(lambda x: np.asarray(x, float), _environment(bursts))


class Arrivals:
    """Those of one replication. The `environments` are of the jobs and of the failures."""

    def __init__(
        self, environments: list[Environment], recorded: Recorded, random: np.random.Generator
    ) -> None:
        self._jobs, self._failures = (_Poisson(x, random) for x in environments)
        self._recorded, self._random = recorded, random

    def rate(self, model: Cluster) -> float:
        """About how many events are drawn in a unit of time."""
        switches = self._jobs.switch_rate + self._failures.switch_rate
        return float((model.traffic or 0) + model.servers * failure_rate(model) + switches)

    def sizes(self, model: Cluster, law: Law, count: int) -> np.ndarray:
        """Drawn from the log's, if it has any."""
        if self._recorded.sizes is not None:
            return self._random.choice(self._recorded.sizes, count)
        return float(model.service_time or 0) * drawn_sizes(law, self._random, count)

    def rows(self, model: Cluster, law: Law, start: float, end: float) -> np.ndarray:
        """As `events.advance` takes them. Failures are drawn as if all servers worked."""
        recorded, random = self._recorded, self._random
        if recorded.arrivals is None:
            arrivals = self._jobs.times(float(model.traffic or 0), start, end)
        else:
            arrivals = recorded.arrivals[
                due := slice(*recorded.arrivals.searchsorted([start, end]))
            ]
        if recorded.sizes is None:
            sizes = self.sizes(model, law, len(arrivals))
        else:
            sizes = recorded.sizes[due]
        if recorded.failures is None:
            failures = self._failures.times(model.servers * failure_rate(model), start, end)
            working = model.servers * (1 - random.random(len(failures)))
        else:
            failures = recorded.failures[slice(*recorded.failures.searchsorted([start, end]))]
            working = np.full(len(failures), _SURE)
        places = arrivals.searchsorted(failures)
        return np.column_stack(
            [np.insert(arrivals, places, failures), np.insert(sizes, places, -working)]
        )


def failure_rate(model: Cluster) -> float:
    return 0.0 if model.mtbf is None else float(1 / model.mtbf)


class _Poisson:
    """A Markov-modulated Poisson process, which starts from the stationary law of its states."""

    def __init__(self, environment: Environment, random: np.random.Generator) -> None:
        self._factors, switches, shares = map(np.asarray, environment)
        self._exits, self._random = switches.sum(1), random
        self._thresholds = switches.cumsum(1).tolist()
        self.switch_rate, self._state = float(shares @ self._exits), 0
        if self.switch_rate:
            self._state = int(shares.cumsum()[:-1].searchsorted(random.random()))

    def times(self, rate: float, start: float, end: float) -> np.ndarray:
        edges, states = self._path(start, end)
        expected = np.append(0, np.cumsum(rate * self._factors[states] * np.diff(edges)))
        # Given their number, Poisson arrivals are sorted uniform times.
        times = self._random.standard_exponential(self._random.poisson(expected[-1]) + 1).cumsum()
        times = np.interp(expected[-1] / times[-1] * times[:-1], expected, edges)
        return np.minimum(times, np.nextafter(end, 0))

    def _path(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the spells, and the state in each."""

        def following(state: int, uniform: float) -> int:
            return bisect.bisect(row := self._thresholds[state], uniform * row[-1])

        edges, states = np.array([start]), np.array([self._state])
        while self.switch_rate and edges[-1] < end:
            uniforms = self._random.random(16 + int(self.switch_rate * (end - edges[-1]))).tolist()
            more = np.array([*itertools.accumulate(uniforms, following, initial=states[-1])])
            spells = self._random.standard_exponential(len(uniforms)) / self._exits[more[:-1]]
            edges, states = (
                np.append(edges, edges[-1] + spells.cumsum()),
                np.append(states, more[1:]),
            )
        count = max(int(edges.searchsorted(end)), 1)
        self._state = states[count - 1]
        return np.append(edges[:count], end), states[:count]


def drawn_sizes(law: Law, random: np.random.Generator, count: int) -> np.ndarray:
    """Each walks through the phases."""
    rates = -law.generator.diagonal()
    if (width := len(rates)) == 1:
        return random.standard_exponential(count)
    sizes, left = np.zeros(count), np.arange(count)
    phases = law.initial.cumsum()[:-1].searchsorted(random.random(count), "right")
    # With each row raised by its number, one search serves all phases.
    thresholds = (law.changes / rates[:, None]).cumsum(1).clip(max=1)
    thresholds = (np.arange(width)[:, None] + thresholds).ravel()
    while len(left):
        sizes[left] += random.standard_exponential(len(left)) / rates[phases]
        found = thresholds.searchsorted(phases + random.random(len(left)), "right") - width * phases
        left, phases = left[found < width], found[found < width]
    return sizes
