"""Models as users type them, with no hints. Each has its equations once, for JAX and for CasADi."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import mfjax as mf
from benchmarks import peers
from benchmarks.measure import NAMES, workload


class Library(NamedTuple):
    """What the equations need beyond arithmetic."""

    join: Any
    floor: Any
    total: Any
    product: Any


JAX = Library(lambda *parts: jnp.hstack(parts), jnp.maximum, jnp.sum, jnp.matmul)


def model_iv(x, p, library):
    """The paper's Model IV, which is banded."""
    return peers.drift(x, p, library.join, library.floor)


def retries(x, p, library):
    """The shorter of two queues, where long queues draw retries. Every level reads their mean."""
    arrivals = p[0] + p[1] * library.total(x)
    before, after = library.join(1, x[:-1]), library.join(x[1:], 0)
    return arrivals * (before**2 - x**2) - p[2] * (x - after)


def competition(x, p, library):
    """Kinds of job that crowd each other out, by a fixed dense matrix."""
    size = x.shape[0]
    crowding = np.random.default_rng(0).uniform(0, 2 / size, (size, size))
    return p[0] - p[1] * x - p[2] * x * library.product(crowding, x)


def epidemic(x, p, library):
    """Susceptible, infected and recovered, whose total is conserved."""
    infections, recoveries, relapses = (p[0] * x[1] + 0.01) * x[0], p[1] * x[1], p[2] * x[2]
    return library.join(relapses - infections, infections - recoveries, recoveries - relapses)


def spare_parts(x, p, library):
    """The shares of sites with 0, 1, 2, ... broken parts. Their total is conserved."""
    up, down = p[0] * x[:-1], (p[1] + p[2] * np.arange(1, x.shape[0])) * x[1:]
    return library.join(down - up, 0) + library.join(0, up - down)


class Case(NamedTuple):
    """A model, its start, the ranges of its parameters, and the weights of its one measure."""

    equations: Any
    start: np.ndarray
    ranges: tuple
    weights: np.ndarray
    conserves_its_sum: bool = False

    def names(self):
        return NAMES if self.equations is model_iv else ("a", "b", "c")

    def points(self, count):
        if self.equations is model_iv:
            return workload(count)
        random = np.random.default_rng(0)
        return {
            k: random.uniform(*x, count) for k, x in zip(self.names(), self.ranges, strict=True)
        }

    def for_peers(self, library):
        """Return the equations and the measure. Peers need a conserved total to be eliminated."""

        def whole(x):
            return library.join(x, 1 - library.total(x)) if self.conserves_its_sum else x

        def equations(x, p):
            return self.equations(whole(x), p, library)[: x.shape[0]]

        return equations, lambda x: library.total(self.weights * whole(x))

    def model(self):
        case, names = self, self.names()

        class Typed(mf.Model):
            __annotations__ = dict.fromkeys(names, float)

            def initial_state(self):
                return jnp.asarray(case.start)

            def vector_field(self, x):
                return case.equations(x, [getattr(self, name) for name in names], JAX)

            def measures(self, x):
                return {"size": case.weights @ x}

        return Typed(**{name: x[0] for name, x in self.points(1).items()})


def queues(equations, size, ranges=()):
    return Case(equations, np.zeros(size), ranges, np.ones(size))


CASES = {
    "banded: Model IV, 24 states": queues(model_iv, 24),
    "bordered: retries, 20 states": queues(retries, 20, ((0.2, 0.6), (0, 0.1), (1, 1.5))),
    "dense: competition, 6 states": queues(competition, 6, ((1, 3), (0.5, 2), (0.5, 2))),
    "dense: competition, 20 states": queues(competition, 20, ((1, 3), (0.5, 2), (0.5, 2))),
    "conserved: an epidemic, 3 states": Case(
        epidemic, np.array([0.99, 0.01, 0]), ((2, 4), (0.5, 1), (0.2, 0.6)), np.eye(3)[1], True
    ),
    "conserved: spare parts, 30 states": Case(
        spare_parts, np.eye(30)[0], ((1, 5), (0.5, 1), (0.5, 2)), np.arange(30.0), True
    ),
}
