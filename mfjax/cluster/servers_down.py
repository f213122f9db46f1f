"""The number of a cluster's servers that are down: a birth-death chain, in waves if need be.

With n down, one more fails at rate (N - n) α, and one is repaired at rate min(n, J) β. So the
chance of n is that of n - 1, times (N - n + 1) α / (min(n, J) β). In waves, α is multiplied by a
gamma variable of mean 1, and the law is averaged over that. In bursts the chain is modulated.
With a lead time, the mean number under repair among n takes the place of min(n, J). That is exact
but in bursts (Chandy, Herzog and Woo, 1975).

Sums run in blocks over the states that are likely enough to count. So one program serves any N,
in a memory that does not grow with it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster.lead_time import UnderRepair
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, float_type, taken
from mfjax.numerics.derivatives import in_first_argument
from mfjax.numerics.probability.modulated import Environment, Rates, Steps, midpoints
from mfjax.numerics.probability.span import Span
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.interpolation import monotone_cubic

_BLOCK = 128  # states
_POINTS = 1024  # of a chain in bursts
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)  # for a panel of the gamma variable
_PANEL_DEVIATIONS = 5  # the most that the law moves within a panel, which then has nine digits
_WIDEST_PANEL = 2  # in the logarithm of the gamma variable
_IMPOSSIBLE = -1e4  # a logarithm; minus infinity would make derivatives NaN
_BRANCHES = 64  # of each round in the search for a quantile


class Chain(NamedTuple):
    """N, J, α/β, the variance of the gamma variable; and the bursts and the lead time, in 1/β.

    All but the first two are None if there are none.
    """

    servers: Real
    technicians: Real
    odds: Real
    scv: Real
    bursts: Environment | None = None
    lead: Real = None
    under_repair: UnderRepair | None = None

    def tabulated(self) -> "Chain":
        """With what a lead time takes, so that no loop works it out again."""
        if self.lead is None or self.under_repair is not None:
            return self
        return self._replace(under_repair=UnderRepair.of(self.technicians, jnp.asarray(self.lead)))

    def attended(self, counts: Array) -> Array:
        """The mean number under repair, if so many are down."""
        if (under_repair := self.tabulated().under_repair) is None:
            return jnp.minimum(counts, self.technicians)
        return under_repair(counts)

    @property
    def stages(self) -> Real:
        """The time of an outage with no wait, in 1/β."""
        return 1 if self.lead is None else 1 + self.lead

    def steps(self, factor: Real, counts: Array, smooths_crew: bool = False) -> Steps:
        """To each of these numbers down, and back, if α is multiplied by `factor`."""
        attended = self.attended(counts)
        # A part-time technician makes a kink at each whole one, along which a descent crawls.
        if smooths_crew:  # by a cubic, which leaves whole numbers of technicians as they are
            short = jnp.minimum(counts - attended, 1)
            attended += short * (1 - short) ** 2
        return Steps(jnp.maximum(self.servers - counts + 1, 0) * self.odds * factor, attended)


Tally = Callable[[Chain, PyTree, Array, Array], PyTree]
"""From the chain, constants, states and their chances, to sums over those states."""


class Law(NamedTuple):
    """Numbers of servers down, and their chances, where the chain is modulated."""

    states: Array
    chances: Array


def expected(chain: Chain, tally: Tally, constants: PyTree, law: Law | None = None) -> PyTree:
    """The sum of `tally` over all states. It is differentiable in the chain, and in any law."""
    if (law := law or _in_bursts(chain)) is not None:
        return tally(chain, lax.stop_gradient(constants), *law)
    return in_first_argument(partial(_expected, tally))(chain, lax.stop_gradient(constants))


class Summary(NamedTuple):
    """The mean of those that are down and under repair, and the chance that too few work."""

    down: Array
    under_repair: Array
    overload: Array


class Threshold(NamedTuple):
    """The cluster is overloaded with `fewest` - 1 working servers. `whole` is N rounded down."""

    whole: Array
    fewest: Array

    @classmethod
    def of(cls, chain: Chain, offered_load: Real) -> "Threshold":
        # 12,000 times 12 ms is 144, whichever way it rounds.
        fewest = jnp.floor(offered_load * (1 + 8 * epsilon(chain))) + 1
        return cls(*lax.stop_gradient((jnp.floor(chain.servers), fewest)))

    def neighbours(self) -> Array:
        """The four whole numbers of servers between which N is interpolated."""
        return self.whole + jnp.arange(-1, 3, dtype=self.whole.dtype)


def tally_summary(chain: Chain, threshold: Threshold, states: Array, chances: Array) -> Summary:
    """Its `overload` is for each of the neighbours, until `finished`."""
    too_few = threshold.neighbours()[:, None] - states < threshold.fewest
    under_repair = chain.attended(states)
    return Summary(*((x * chances).sum(-1) for x in (states, under_repair, too_few)))


def finished(sums: Summary, chain: Chain, threshold: Threshold) -> Summary:
    floor = epsilon(chain) / 10
    logarithm = monotone_cubic(jnp.log(sums.overload + floor), chain.servers - threshold.whole)
    overload = jnp.exp(logarithm) - floor
    capped = overload + lax.stop_gradient(jnp.minimum(overload, 1) - overload)
    return sums._replace(overload=jnp.where(overload > floor, capped, 0))


@program
def summary(chain: Chain, offered_load: Real, law: Law | None = None) -> Summary:
    threshold = Threshold.of(chain, offered_load)
    return finished(expected(chain, tally_summary, threshold, law), chain, threshold)


@program
def mean_and_variance(chain: Chain) -> tuple[Array, Array]:
    def tally(_: Chain, centre: Array, states: Array, chances: Array) -> Array:
        return jnp.stack([(states * chances).sum(), ((states - centre) ** 2 * chances).sum()])

    centre = chain.servers * 0 if chain.odds is None else _mode(chain, 0 * chain.odds)
    mean, square = expected(chain, tally, centre)
    return mean, square - (mean - lax.stop_gradient(centre)) ** 2


@program
def tail(chain: Chain, counts: Array, law: Law | None = None) -> Array:
    """The chance that at least `counts` servers are down."""

    def tally(_: Chain, counts: Array, states: Array, chances: Array) -> Array:
        return ((states >= counts[..., None]) * chances).sum(-1)

    chances = expected(chain, tally, counts, law)
    return chances + lax.stop_gradient(jnp.minimum(chances, 1) - chances)


@program
def quantile(chain: Chain, probability: Array, law: Law | None = None) -> Array:
    """The least n for which the chance of n or fewer down is `probability` or more."""
    chain, probability, law = lax.stop_gradient((chain, probability, law or _in_bursts(chain)))
    steps = jnp.arange(1, _BRANCHES + 1, dtype=probability.dtype)

    def narrowed(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        least, width = bracket[0], jnp.ceil(bracket[1] / _BRANCHES)
        beyond = tail(chain, least[..., None] + steps * width, law) > 1 - probability[..., None]
        return least + width * beyond.sum(-1), width

    whole_range = jnp.zeros_like(probability), jnp.where(_is_valid(chain), chain.servers + 2, 0)
    return lax.while_loop(lambda bracket: bracket[1] > 1, narrowed, whole_range)[0]


@program
def real_quantile(chain: Chain, chance: Array, law: Law | None = None) -> Array:
    """A smooth number whose ceiling is the most that are down, but for that share of the time."""
    law = law or _in_bursts(chain)
    whole = quantile(chain, 1 - chance, law)
    counts = whole[..., None] + jnp.arange(-1, 3, dtype=whole.dtype)
    logs = jnp.log(tail(chain, counts, law) + epsilon(chain) ** 2)

    def part(logs: Array, chance: Array) -> Array:
        def excess(share: Array) -> Array:
            return monotone_cubic(logs, share) - jnp.log(chance)

        return falling_root(excess, 0.5 + 0 * chance, 1, is_strict=False)

    return whole - 1 + jnp.vectorize(part, signature="(n),()->()")(logs, chance)


def _in_bursts(chain: Chain) -> Law | None:
    if chain.bursts is None:
        return None
    unit = lax.stop_gradient(chain.stages + chain.bursts.memory())
    bursts, chain = chain.bursts.per(unit), chain.tabulated()

    def steps_at(counts: Array) -> Steps:
        steps = jax.vmap(lambda factor: chain.steps(factor, counts))(bursts.factors)
        return jax.tree.map(lambda x: unit * x[None], steps)

    bend = jnp.minimum(chain.technicians, chain.servers * chain.odds) * chain.stages
    points = Span.of(steps_at, np.ones(1), bursts, bend, chain.servers).points(_POINTS)
    rates = Rates.on(points, taken(steps_at(midpoints(points)), 0), bursts.switches)
    return Law(points, rates.stationary().sum(0))


def _expected(tally: Tally, chain: Chain, constants: PyTree) -> PyTree:
    add = partial(tally, chain := chain.tabulated(), constants)
    states = jnp.arange(_BLOCK, dtype=float_type(chain))
    all_up = add(states, (states == 0).astype(states.dtype))
    if chain.odds is None:
        return all_up
    if chain.scv is None:
        nothing, one = jax.tree.map(jnp.zeros_like, all_up), jnp.ones_like(states[:1])
        return _add_panel(add, chain, 0 * one, one, nothing)
    return _over_waves(add, chain, all_up)


class _Waves(NamedTuple):
    edge: Array  # up to which the logarithm of the gamma variable is done
    weight: Array
    sums: PyTree


def _over_waves(add: Callable, chain: Chain, all_up: PyTree) -> PyTree:
    # A variance of 0 is taken as the least that leaves digits for the derivative in it.
    scv = chain.scv + lax.stop_gradient(jnp.maximum(epsilon(chain) ** 0.7 - chain.scv, 0))
    frozen = lax.stop_gradient(chain._replace(scv=scv))
    reach = _cut(chain) * frozen.scv + jnp.sqrt(2 * _cut(chain) * frozen.scv)
    # Below this, a failure is as good as impossible.
    lowest = -jnp.minimum(reach, _cut(chain) / 2 + jnp.log1p(frozen.servers * frozen.odds))

    def density(logarithm: Array) -> Array:
        return jnp.exp((logarithm - jnp.expm1(logarithm)) / scv)

    def add_panel(done: _Waves) -> _Waves:
        half = _panel_width(frozen, done.edge) / 2
        nodes = done.edge + half * (1 + _NODES.astype(half.dtype))
        weights = half * _WEIGHTS.astype(half.dtype) * density(nodes)
        sums = _add_panel(add, chain, nodes, weights, done.sums)
        return _Waves(done.edge + 2 * half, done.weight + weights.sum(), sums)

    below = density(lowest) * scv * (lowest > -reach)
    first = _Waves(lowest, below, jax.tree.map(lambda x: below * x, all_up))
    last = lax.while_loop(
        lambda done: _is_valid(frozen) & (done.edge < jnp.log1p(reach)), add_panel, first
    )
    return jax.tree.map(lambda x: x / last.weight, last.sums)


def _panel_width(chain: Chain, edge: Array) -> Array:
    """The law moves by one standard deviation when the logarithm moves by one over that."""
    odds, (servers, technicians) = chain.odds * jnp.exp(edge), chain[:2]
    of_gamma = jnp.sqrt(chain.scv / jnp.maximum(jnp.exp(edge), 1))
    of_binomial = (1 + odds * chain.stages) / jnp.sqrt(servers * odds * chain.stages)
    # The queue for the technicians lengthens ever faster as they near saturation.
    to_saturation = -jnp.log(jnp.maximum(servers - technicians, 0) * odds / technicians)
    of_queue = jnp.sqrt(odds / technicians) + jnp.maximum(to_saturation, 0) / 7
    least = jnp.minimum(of_gamma, jnp.minimum(of_binomial, of_queue))
    return jnp.minimum(_PANEL_DEVIATIONS * least, _WIDEST_PANEL)


class _Pass(NamedTuple):
    start: Array  # of the next block
    logarithm: Array  # of the weight of the state before it, for each node
    result: PyTree


def _add_panel(add: Callable, chain: Chain, nodes: Array, weights: Array, sums: PyTree) -> PyTree:
    """Add the laws whose α is multiplied by exp(`nodes`), with these weights."""
    frozen = lax.stop_gradient(chain)
    first_mode, last_mode = (_mode(frozen, nodes[i]) for i in (0, -1))
    # Below its mode, a law falls at least as a Poisson law of this variance does above its own.
    variance = frozen.servers - first_mode
    variance = jnp.where(
        first_mode < frozen.technicians, jnp.minimum(first_mode, variance), variance
    )
    margin = 2 * _cut(chain) + jnp.sqrt(2 * _cut(chain) * variance)
    start = jnp.floor(jnp.maximum(first_mode - margin, 0))

    def block(done: _Pass) -> tuple[Array, Array]:
        states = done.start + jnp.arange(_BLOCK, dtype=nodes.dtype)
        up, repairs = chain.servers - states + 1, chain.attended(states)
        is_possible, is_first = up > 0, states == 0
        ratios = jnp.where(is_possible, up, 1) * chain.odds / jnp.where(is_first, 1, repairs)
        steps = jnp.where(is_possible, jnp.log(ratios), _IMPOSSIBLE)
        tilts = nodes[:, None] * (1 + states - done.start)
        return states, done.logarithm[:, None] + jnp.cumsum(steps) + tilts

    def add_to_totals(done: _Pass) -> _Pass:
        _, logarithms = block(done)
        totals = jnp.logaddexp(done.result, jax.nn.logsumexp(logarithms, axis=1))
        return _Pass(done.start + _BLOCK, logarithms[:, -1], totals)

    def is_unfinished(done: _Pass) -> Array:
        is_likely = (done.logarithm > done.result - _cut(chain)).any()
        return _is_valid(frozen) & ((done.start <= last_mode) | is_likely)

    def add_to_sums(done: _Pass) -> _Pass:
        states, logarithms = block(done)
        chances = (weights[:, None] * jnp.exp(logarithms - last.result[:, None])).sum(0)
        sums = jax.tree.map(jnp.add, done.result, add(states, chances))
        return _Pass(done.start + _BLOCK, logarithms[:, -1], sums)

    zero = jnp.zeros_like(nodes)
    last = lax.while_loop(is_unfinished, add_to_totals, _Pass(start, zero, zero + _IMPOSSIBLE))
    return lax.while_loop(lambda x: x.start < last.start, add_to_sums, _Pass(start, zero, sums))[2]


def _mode(chain: Chain, logarithm: Array) -> Array:
    odds = chain.odds * jnp.exp(logarithm)
    unhindered = chain.servers * odds * chain.stages / (1 + odds * chain.stages)
    return jnp.maximum(unhindered, chain.servers - chain.technicians / odds)


def _cut(chain: Chain) -> float:
    """Minus the logarithm of a chance that is left out."""
    return -math.log(epsilon(chain) / 1000)


def _is_valid(chain: Chain) -> Array:
    """No loop may run on for ever, whatever the values."""
    values = jnp.stack(jax.tree.leaves(chain[:4]))
    return jnp.isfinite(values).all() & (values[:3] > 0).all() & (values >= 0).all()
