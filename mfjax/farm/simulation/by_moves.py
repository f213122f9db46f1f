"""The simulation of a farm from its moves, for farms that have no rule to be simulated by.

`servers` applies the rules of the policies and the options, and so shares no formula with the
equations. A farm with moves of its own, or with a repair policy that has no `choose`, has only
rates. Its finite system is the Markov chain with those rates, which `cells` steps through. This
module keeps the replications, gives them more room as their queues grow, and forms their averages.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, SolveError, spelt
from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.placement import with_these_settings
from mfjax.core.tails import State
from mfjax.farm.model import Farm
from mfjax.farm.simulation.attempts import laws_of
from mfjax.farm.simulation.cells import (
    MOST_STEPS,
    JumpTable,
    Replication,
    advance,
    jump_table,
    rates_at,
)
from mfjax.farm.simulation.census import Census
from mfjax.farm.simulation.jobs import JobTimer, TimedChanges
from mfjax.farm.simulation.servers import ServerProcess, class_sizes, least_half_widths
from mfjax.farm.simulation.steps import Shape
from mfjax.meanfield.simulation.process import Sample, Switchable, TimeScales, rarest_visits
from mfjax.meanfield.simulation.rounding import placed

_GROUP = 16  # replications that step side by side
_FIRST_LEVELS, _MOST_LEVELS = 16, 4096  # a step takes a time that is linear in the levels
_MOST_FOLLOWED = 32  # servers in a replication whose jobs are timed
_TICKS = 10**4  # of the clock that times jobs, in the time between two events at a busy server


class _Totals(NamedTuple):
    """Integrals over a time, for each replication: of the counts, and of the rates of moves."""

    counts: np.ndarray  # [replication, cell]
    flows: np.ndarray  # [replication, jumps or jobs, part of a move, class]


class _Room(NamedTuple):
    """The depth of the queues that the compiled steps can hold, and the jumps within it."""

    levels: int
    cells: int
    first_full_cell: int
    table: JumpTable


def farm_process(model: Farm, servers: int, start: State, keys: Array) -> Switchable:
    """Start replications of a farm: by its rules if it has them all, and otherwise by its moves."""
    has_rules = model.repair.has_rule and not model.has_own_moves
    return (ServerProcess if has_rules else MoveProcess)(model, servers, start, keys)


class MoveProcess:
    """Replications of a farm of N servers, which jump at the rates of its moves."""

    steps_a_minute = 5 * 10**7
    period = 0.0

    def __init__(self, model: Farm, servers: int, start: State, keys: Array) -> None:
        self._model, self._sizes = model, class_sizes(model, servers, len(keys))
        services, repairs = model.server_options.phase_counts()
        self._shape = Shape(1, 1, services, repairs + sum(map(len, model.own_states)))
        self._census = Census(model, self._sizes, self._shape)
        self._rooms: dict[int, _Room] = {}
        self.absorbed = False

        # An empty server has no phase of service here.
        jobs, phases, modes = self._shape.decoded(placed(start, self._sizes, laws_of(model)[0]))
        codes = self._shape.encoded(jobs, phases * (jobs > 0), modes)
        cells = codes * len(self._sizes) + np.repeat(range(len(self._sizes)), self._sizes)

        # Until rates have been measured, a server is taken to serve about as often as jobs come.
        pace = max(2 * float(model.arrival_rate), float(np.min(model.service_rate)))
        self.time_scale, self.step_rate = 1 / pace, pace * servers * len(keys)
        self.job_unit = 1 / (_TICKS * max(pace, float(np.max(model.service_rate))))

        randoms = [*map(np.random.default_rng, np.asarray(jax.random.key_data(keys)))]
        width = max(size for size in range(1, _GROUP + 1) if len(keys) % size == 0)
        self._groups = []
        for first in range(0, len(keys), width):
            timer = JobTimer(jobs, self._sizes, width, _MOST_FOLLOWED)
            self._groups.append(_Group(cells, randoms[first : first + width], timer))

    @property
    def events(self) -> int:
        return sum(group.events for group in self._groups)

    @property
    def work(self) -> int:
        return self.events

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        own = self._model

        def switch(index: int | None) -> None:
            self._model = own if index is None else models[index]
            self._census = Census(self._model, self._sizes, self._shape)

        return switch

    def average(self, duration: float) -> Sample:
        totals = [jax.tree.map(lambda x: x / duration, x) for x in self._run(duration)]
        self.step_rate = float(sum(x.flows[:, 0].sum() for x in totals)) or self.step_rate
        times = np.concat([group.timer.histograms() for group in self._groups])
        return self._sample(totals)._replace(times=times / duration)

    def observe(self, duration: float) -> Sample:
        self._run(duration)
        totals = []
        for group in self._groups:
            room = self._room_for(group.counts)
            group.counts = _widened(group.counts, room.cells)
            rates = rates_at(self._model, self._sizes, group.counts)
            totals.append(_Totals(group.counts, self._by_move(room, np.asarray(rates, float))))
        return self._sample(totals)

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        """Every move matters but a plain arrival, in every class, and so does every state."""
        table, rates = self._room(_FIRST_LEVELS).table, sample.rates.mean(0)
        service, repair = laws_of(self._model)
        by_move: dict[str, np.ndarray] = {}
        leaving = dict.fromkeys(self._model.own_states.every_state, 0.0)
        services = 0.0
        for name, move, rate in zip(table.names, table.moves, rates, strict=True):
            if move.source != move.target:
                leaving[move.source] += rate
            elif not (move.leaves or move.drops):
                continue
            services += rate * bool(move.leaves)
            law = repair if move.is_repair else service if move.is_service else None
            by_move[name] = by_move.get(name, 0) + rate * (1 if law is None else rarest_visits(law))

        # By Little's law, a service or a stay in a state lasts its servers over its rate.
        longest_service, longest_repair = (
            np.linalg.inv(-law.generator).sum(1).max() for law in (service, repair)
        )
        own = {name: x.mean(0) for name, x in (sample.moments.in_own_states or {}).items()}
        failed = sample.moments.down.mean(0) - sum(own[x] for x in self._model.down_states)
        stays = [(longest_service * sample.moments.busy.mean(0), services)]
        stays += [(longest_repair * failed, leaving["failed"])]
        stays += [(share, leaving[name]) for name, share in own.items()]
        relaxation = max(
            np.max(share * self._sizes / np.where(rate > 0, rate, np.inf)) for share, rate in stays
        )

        seen = [(rate, name, i) for name, x in by_move.items() for i, rate in enumerate(x) if rate]
        rate, name, index = min(seen, default=(np.inf, "", 0))
        where = f" in class {index}" if len(self._sizes) > 1 else ""
        return TimeScales(float(relaxation), f"the move {name!r}{where}", rate * len(sample.rates))

    def least_half_widths(self, duration: float) -> dict[str, float]:
        replications = sum(len(group.counts) for group in self._groups)
        return least_half_widths(self._model, self._sizes.sum() * duration * replications)

    def _sample(self, totals: list[_Totals]) -> Sample:
        """Form the state and the moments from mean counts and mean rates."""
        model, moves = self._model, self._room(_FIRST_LEVELS).table.moves
        jumps, jobs = np.concat([x.flows for x in totals]).swapaxes(0, 1)
        is_down = model.own_states.is_down

        def per_server(flows: np.ndarray, counted: list) -> np.ndarray:
            total = flows[:, np.array(counted, bool)].sum(1) / self._sizes
            return total.reshape(len(total), *np.shape(model.service_rate))

        admitted = jobs[:, [bool(move.joins) for move in moves]].sum((1, 2))
        offered = float(model.arrival_rate) * self._sizes.sum()
        turned_away = np.maximum(1 - admitted / offered, 0) if offered else None
        counts = [x.counts.reshape(len(x.counts), -1, len(self._sizes)) for x in totals]
        state, moments = self._census(counts, turned_away)
        if not model.is_plain:
            moments = moments._replace(
                served=per_server(jobs, [move.leaves for move in moves]),
                dropped=per_server(jobs, [move.drops for move in moves]),
            )
        if model.has_own_moves:
            fails = [is_down(move.target) and not is_down(move.source) for move in moves]
            moments = moments._replace(failures=per_server(jumps, fails))
        return Sample(state, moments, jumps)

    def _by_move(self, room: _Room, by_jump: np.ndarray) -> np.ndarray:
        """Add up the jumps of each part of a move in each class, and the jobs that they move."""
        table, classes = room.table, len(self._sizes)
        firsts = np.flatnonzero(np.diff(table.parts * classes + table.classes, prepend=-1))
        both = np.stack([by_jump, by_jump * abs(table.more_jobs)], axis=1)
        return np.add.reduceat(both, firsts, axis=-1).reshape(len(by_jump), 2, -1, classes)

    def _run(self, duration: float) -> list[_Totals]:
        run = with_these_settings(lambda group: self._run_group(group, duration))
        # One thread until the steps are compiled, or each would compile them.
        with ThreadPoolExecutor(cores() if self.events else 1) as pool:
            return list(pool.map(run, self._groups))

    def _run_group(self, group: "_Group", duration: float) -> _Totals:
        left = np.full(len(group.counts), float(duration))
        count_time, flows = np.zeros((len(left), 0)), np.zeros(())
        while True:
            room = self._room_for(group.counts)
            runs = group.advance(self._model, self._sizes, room, left, self.job_unit)
            flows = flows + self._by_move(room, runs.expected)
            count_time = _widened(count_time, room.cells) + runs.count_time
            left = left - runs.elapsed
            if not left.any():
                return _Totals(count_time, flows)

    def _room_for(self, counts: np.ndarray) -> _Room:
        """Return the least room that is no smaller than that of these counts, and is not full."""
        room = self._room(_FIRST_LEVELS)
        while room.cells < counts.shape[1] or counts[:, room.first_full_cell :].any():
            if room.levels >= _MOST_LEVELS:
                raise SolveError(
                    f"A queue outgrew {_MOST_LEVELS:,} jobs, which is the limit for a farm that is "
                    f"simulated from its moves. Lower the load, give it a {spelt('buffer')}, or "
                    f"record a shorter path with {spelt('times')}."
                )
            room = self._room(2 * room.levels)
        return room

    def _room(self, levels: int) -> _Room:
        if levels not in self._rooms:
            buffer = self._model.server_options.buffer
            held = min(levels, buffer or levels)
            per_level = self._shape.codes_per_job * len(self._sizes)
            table = jump_table(self._model, self._sizes, (held + 1) * per_level)
            batch = 0 if held == buffer else max(move.joins for move in table.moves)
            first_full = max(held + 1 - batch, 0) * per_level
            self._rooms[levels] = _Room(levels, (held + 1) * per_level, first_full, table)
        return self._rooms[levels]


class _Group:
    """Replications that step in one call. Each has its own generator of random numbers."""

    def __init__(self, cells: np.ndarray, randoms: list, timer: JobTimer) -> None:
        self._randoms, self.timer = randoms, timer
        self.counts = np.tile(np.bincount(cells).astype(np.int32), (len(randoms), 1))
        self._followed = np.tile(cells[timer.servers].astype(np.int32), (len(randoms), 1))
        self.events, self._clocks = 0, np.zeros(len(randoms))

    def advance(
        self,
        model: Farm,
        sizes: np.ndarray,
        room: _Room,
        durations: np.ndarray,
        job_unit: float,
    ) -> Replication:
        """Take one block of steps."""
        uniforms = np.stack([random.random((MOST_STEPS, 3)) for random in self._randoms], axis=1)
        state = _widened(self.counts, room.cells), self._followed, durations
        with jax.enable_x64(True):
            results = advance(model, sizes, room.table[:3], room.first_full_cell, *state, uniforms)
        runs, log = jax.device_get(results)
        if not runs.is_valid.all():
            raise InputError(
                f"In a simulation of {type(model).__name__}, a move had a rate that is negative or "
                "not finite. Each rate must be valid even where a `Level` holds no servers."
            )

        steps, lanes = np.nonzero(log.more_jobs)
        ticks = ((self._clocks[lanes] + log.time[steps, lanes]) / job_unit).astype(np.int64)
        servers = self.timer.servers[log.server[steps, lanes]]
        self.timer.add(TimedChanges(lanes, servers, ticks, log.more_jobs[steps, lanes]))
        self.counts, self._followed = runs.counts, runs.followed
        self._clocks += runs.elapsed
        self.events += int(runs.events.sum())
        return runs


def _widened(by_cell: np.ndarray, cells: int) -> np.ndarray:
    return np.pad(by_cell, [(0, 0), (0, cells - by_cell.shape[1])])
