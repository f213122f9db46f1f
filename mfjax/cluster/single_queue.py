"""One queue in front of several slots: a shared queue, or a server whose jobs come to it alone.

It is exact for Poisson arrivals, if sizes are exponential or there is one slot. Under round robin
a server gets every N-th job, and each ratio of chances becomes that of an Erlang(N)/M/1 queue.
The constants that correct for that were fitted to simulations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.cluster.slots import Slots
from mfjax.cluster.waits import Backlogs, Means, Places, tails_of_points
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.probability.birth_death import Geometric, States, log_exprel
from mfjax.numerics.probability.modulated import Steps
from mfjax.numerics.probability.span import histogram
from mfjax.numerics.special.elementary import floor_of

_PLACES = 32  # after which the phases hardly change from one to the next
_POINTS = 1024  # of the chain among the free slots, which leave nine digits
_NEWTON_STEPS = 8


class SingleQueue(NamedTuple):
    """In units of the time that a job takes alone.

    Attributes:
        pooled: The servers that share it.
        turns: The servers that take turns at the Poisson arrivals; None if it has them all.
        buffer: For each of the pooled servers.
    """

    slots: Slots
    traffic: Array
    failure_rate: Real
    pooled: Real
    turns: Array | None
    buffer: int | None

    def solved(self, extent: int) -> tuple[Means, Places, Array]:
        """And the tails of one server's queue, for k = 1, ..., `extent`."""
        slots, count = self.slots, self._count
        jobs, free = self._with_a_free_slot(count)
        line = self._line(count)
        logs = jnp.log(free[-1] + floor_of(free) ** 2) + line.logs
        shares = jax.nn.softmax(jnp.append(logs, jnp.log(free[:-1].sum())))
        free, near = free[:-1] * shares[-1] / free[:-1].sum(), shares[:-3] * line.is_open
        moved, lost = shares[-3], shares[-2]
        total = free.sum() + near.sum() + moved + lost
        free, near, moved, lost = (x / total for x in (free, near, moved, lost))

        rate, delayed = self.pooled * slots.capacity, near.sum() + moved
        waits = line.phases @ slots.gaps.means + jnp.arange(len(near), dtype=near.dtype)
        wait = (near @ waits + moved * (waits[-1] + line.shifts.mean())) / rate
        stretches, most = self._stretch(jobs + 1), slots.stretch(slots.size)
        service, squared = (free @ stretches**n + delayed * most**n for n in (1, 2))
        means = Means(lost, free.sum() + delayed, delayed, wait, service, squared)
        front = jnp.zeros_like(line.phases).at[-1].set(line.phases[-1])
        shifts = line.shifts._replace(log_ratio=line.shifts.log_ratio[None])
        places = Places(
            near[:, None] * line.phases, front, None, moved[None], shifts, rate, line.shaped
        )

        # A queue has a length for as long as it takes to leave that, after each job that brings it.
        lengths = jnp.concat([jobs, count + jnp.arange(len(near), dtype=near.dtype)]) + 1
        masses = jnp.concat([free * self.traffic / self._rate(jobs + 1), near * line.stays])
        totals = (jnp.arange(extent, dtype=near.dtype) + 0.5) * self.pooled - 0.5
        further = moved * line.stays[-1] * line.shifts.tail(totals - lengths[-1])
        return means, places, tails_of_points(lengths / self.pooled, masses, extent) + further

    # As a `ModulatedQueue`.

    def steps(self, totals: Array) -> Steps:
        count, scv = self._count, jnp.minimum(self.slots.scv, 1)
        line, is_free = self._line(count), totals < count
        free = self._rate(jnp.minimum(totals + self._fewer, count + self._fewer))
        deaths = jnp.where(is_free, free, self._rate(count) + self.failure_rate * (totals - count))
        poisson = jnp.log(self.traffic / deaths)
        variance = jnp.where(is_free, self._in_turn_variance(poisson, scv), line.variance)
        near = _by_place(line.ratios - line.ratios[-1], totals - count)
        log_ratio = poisson / variance + jnp.where(is_free, 0, near)
        steps = Steps.varying(deaths, poisson, poisson / variance, variance)
        births = steps.deaths * jnp.exp(log_ratio)
        if self.buffer is None:
            return steps._replace(births=births)
        is_last = totals > self.buffer * self.pooled - 0.5
        fuller = jnp.exp(_by_place(line.at_buffer - line.ratios, totals - count) * is_last)
        return steps._replace(births=births * fuller * self._admitted(totals - 1))

    def means(self, totals: Array) -> tuple[Means, Array]:
        slots, line, places = self.slots, self._line(self._count), totals - self._count
        admitted, delayed = self._admitted(totals), self._delayed(totals)
        gaps = _by_place(line.phases @ slots.gaps.means, places) + jnp.maximum(places, 0)
        wait = delayed * gaps / (self.pooled * slots.capacity)
        stretch = self._stretch(jnp.minimum(totals + 1, self._count))
        service, squared = admitted * stretch, admitted * stretch**2
        return Means(1 - admitted, admitted, delayed, wait, service, squared), 0 * totals

    def beyond_front(self, totals: Array) -> Array:
        return jnp.maximum(totals - self._count - self._places + 1, 0)

    def places(self, totals: Array, arrivals: Array, bins: Array) -> Places:
        line, delayed = self._line(self._count), arrivals * self._delayed(totals)
        near = jnp.arange(self._places - 1, dtype=bins.dtype)
        found = histogram(jnp.append(near, bins + len(near)), totals - self._count, delayed)
        front = jnp.zeros_like(line.phases).at[-1].set(line.phases[-1])
        near = jnp.append(found[: len(near)], 0)[:, None] * line.phases
        rate, shifts = self.pooled * self.slots.capacity, Backlogs(bins, None)
        return Places(near, front, None, found[-len(bins) :], shifts, rate, line.shaped)

    def held(self, totals: Array, departures: Array, extent: int) -> Array:
        line, places = self._line(self._count), totals - self._count
        stays = jnp.where(places < 0, 1 / self._rate(totals + 1), 0)
        stays += (places >= 0) * _by_place(line.stays, places) / self.traffic
        return tails_of_points((totals + 1) / self.pooled, departures * stays, extent) * self.pooled

    def _admitted(self, totals: Array) -> Array:
        room = jnp.inf if self.buffer is None else self.buffer * self.pooled
        return jnp.clip(room - totals, 0, 1)

    def _delayed(self, totals: Array) -> Array:
        return self._admitted(totals) * jnp.clip(totals + 1 - self._count, 0, 1)

    def _in_turn_variance(self, poisson: Array, scv: Real) -> Real:
        """A ratio under Poisson arrivals, over what it becomes. It is smooth, and tabulated."""
        if self.turns is None:
            return 1
        known = 4 * np.sinh(np.linspace(-1.5, 1.5, 256)).astype(poisson.dtype)
        return jnp.interp(poisson, known, known / self._in_turn(jnp.asarray(known), scv))

    # For both.

    @property
    def _count(self) -> Array:
        return self.slots.size * self.pooled

    @property
    def _places(self) -> int:
        return 1 if self.slots.shape is None and self.buffer is None else _PLACES

    @property
    def _fewer(self) -> Real:
        """A job that comes in its turn finds so many fewer others than there are on average."""
        return self._regularity * (0.13 + 0.7 * (1 - jnp.minimum(self.slots.scv, 1)))

    @property
    def _regularity(self) -> Real:
        """Of the arrivals, from 0 for Poisson ones to 1."""
        return 0 if self.turns is None else 1 - 1 / self.turns

    def _stretch(self, jobs: Array) -> Array:
        return self.slots.stretch(jnp.maximum(jobs / self.pooled, 1))

    def _rate(self, jobs: Array) -> Array:
        return jobs / self._stretch(jobs) + self.failure_rate * jobs

    def _with_a_free_slot(self, count: Array) -> tuple[Array, Array]:
        """Numbers of jobs up to `count` - 1, and their chances; after which that of the last."""
        whole = lax.stop_gradient(jnp.round(count))
        fraction = count - whole
        log_ratio = Partial(SingleQueue._free_ratio, self._replace(buffer=None), fraction)
        states = States.likely(log_ratio, whole - 1, _POINTS // (1 if self.turns is None else 4))
        law = states.law(log_ratio(states.counts))
        # A fraction of a slot brings one more state, below the first.
        below = jnp.where(whole > 1, jnp.maximum(fraction, 0), fraction) / self.traffic
        chances = law.chances.at[0].add(below * jnp.exp(law.first))
        return fraction + states.counts, jnp.append(chances, jnp.exp(law.last))

    def _free_ratio(self, fraction: Array, states: Array) -> Array:
        jobs = fraction + jnp.maximum(states, 1) + self._fewer
        poisson = jnp.log(self.traffic / self._rate(jobs))
        return self._in_turn(poisson, jnp.minimum(self.slots.scv, 1))

    def _line(self, count: Array) -> "_Line":
        slots, gaps = self.slots, self.slots.gaps
        load = self.traffic / (self.pooled * slots.capacity)
        shaped = slots.shaped_share_at(self.pooled, load)
        shaped /= 1 - 0.55 * self._regularity * (1 - shaped)
        size, first, times = self._places, gaps.first(shaped), gaps.times(load)

        def longer(phases: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            time = gaps.next_level(phases, first, times, load)
            return time / time.sum(), (phases, jnp.log(load * time.sum()))

        _, (phases, poisson) = lax.scan(longer, first, length=size + 1)
        if self.turns is not None and slots.shape is not None:
            # Such a job finds a size that varies little nearer to its end.
            age = 20 * self._regularity * jnp.maximum(1 - slots.scv, 0) * jnp.maximum(1 - load, 0)
            later = phases @ gaps.times(1 / (age + 1e-9))
            phases = later / later.sum(1, keepdims=True)
        places = jnp.arange(size + 1, dtype=load.dtype)
        drops = jnp.log1p(self.failure_rate * (count + places) * load / self.traffic)
        poisson -= drops
        scv = 1 + shaped * (slots.scv - 1)
        ratios = self._in_turn(poisson, scv)
        logs = jnp.cumsum(ratios[:-1])
        lost: Real
        seen = ratios
        if self.buffer is None:
            shifts = Geometric(jnp.minimum(ratios[-1], -epsilon(load)), None)
            is_open, lost, stays = jnp.ones_like(logs), -jnp.inf, jnp.exp(poisson[1:])
        else:
            room = self.buffer * self.pooled - count
            shifts = Geometric(ratios[-1], jnp.maximum(room - size, 0))
            is_open = jnp.clip(room - places[:-1], 0, 1)
            is_last = -jnp.diff(is_open, prepend=1, append=0)
            # A full queue stays so for what is left of a gap. Regular arrivals see less of that.
            full = load * phases @ gaps.means * jnp.exp(-drops)
            seen = jnp.log(full) + log_exprel(-poisson) - log_exprel(-ratios)
            if self.turns is not None:  # the quotient of the two, which has a limit at a load of 1
                limit = (1 + scv) / (1 / self.turns + scv)
                seen += jnp.log((poisson**2 + 1e-16) / (ratios**2 + 1e-16 * limit**2)) / 2
            at_last = jnp.append(0, logs).at[-1].add(shifts.length * shifts.log_ratio) + seen
            is_near = places <= room + 1.5
            # Not `logsumexp`, which gives no gradient to a weight of 0.
            scale = lax.stop_gradient(is_last @ at_last)
            lost = scale + jnp.log(is_last @ jnp.exp(jnp.minimum(at_last - scale, 50)))
            stays = (
                jnp.exp(poisson[1:])
                + is_last[1:] * (shifts.length == 0) * (full - jnp.exp(poisson))[1:]
            )
            logs = jnp.where(is_near[1:], logs, -jnp.inf)
        logs = jnp.concat([logs, jnp.stack([logs[-1] + shifts.log_sum(), lost])])
        # At a load of 1 both logarithms vanish, and their quotient has this limit.
        limit, slack = (scv + 1 - self._regularity) / 2, epsilon(load) ** 0.5
        variance = (jnp.log(load) - drops[-1]) * ratios[-1] + slack * limit
        variance /= ratios[-1] ** 2 + slack
        return _Line(logs, is_open, phases[1:], shifts, stays, shaped, ratios, seen, variance)

    def _in_turn(self, log_ratio: Array, scv: Real) -> Array:
        """What a ratio under Poisson arrivals becomes, if the sizes of jobs have this variance."""
        if (turns := self.turns) is None:
            return log_ratio

        def miss(x: Array) -> Array:
            return log_exprel(x) - log_exprel(-x / turns) - given

        def improved(_: int, x: Array) -> Array:
            value, slope = jax.jvp(miss, (x,), (jnp.ones_like(x),))
            return x - value / slope

        given = jnp.maximum(log_ratio, -4)  # below which the ratio is negligible, or Poisson's
        exponential = lax.fori_loop(0, _NEWTON_STEPS, improved, given)
        return log_ratio + (exponential - given) * (1 + 1 / turns) / (scv + 1 / turns)


class _Line(NamedTuple):
    """The lengths at which a job waits.

    Attributes:
        logs: Of the chances of each place, of all further ones, and of a full buffer; beside that
            of the last free slot.
        is_open: For each place, whether the buffer has it.
        stays: The time at the next length, for a job that comes, times the traffic.
        ratios: The logarithm of the chance of each place over that of the one before.
        at_buffer: The same, if the buffer is full there.
        variance: Of the steps of a long queue, over that of Poisson arrivals and exponential sizes.
    """

    logs: Array
    is_open: Array
    phases: Array
    shifts: Geometric
    stays: Array
    shaped: Array
    ratios: Array
    at_buffer: Array
    variance: Array


def _by_place(values: Array, places: Array) -> Array:
    """Between whole places they are linear, and beyond the last constant."""
    places = jnp.clip(places, 0, len(values) - 1)
    first = jnp.minimum(jnp.floor(places).astype(jnp.int32), len(values) - 1)
    return values[first] + (places - first) * jnp.diff(values, append=values[-1])[first]
