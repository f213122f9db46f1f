"""A cluster as the event loop takes it: a table of segments of time, with the numbers of each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mfjax.cluster.bursts import environment_of
from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation.layout import BALANCERS, RULES, SEGMENT, Laws, Log
from mfjax.core.errors import InputError, check_count
from mfjax.core.shapes import Law
from mfjax.meanfield.simulation.process import whole_samples

NO_LOG = Log(np.zeros(0), np.zeros(0), np.zeros(0))

_TICKS = 2**20  # in a service time
_NO_BUFFER = 2**31
_NEARLY_FULL = 0.9  # of the places in a buffer, from which a queue counts as collapsed


class Timetable(NamedTuple):
    """The clusters that hold in turn, each from one of the `edges` to the next.

    Attributes:
        clusters: One for each segment.
        edges: From 0 to the period, after which the segments repeat. That may be infinite.
        is_planned: Whether servers that are taken away first finish their jobs, as in a cycle.
            Otherwise they are lost, as in a failure.
        phase: The time within the period at which a run begins.
    """

    clusters: list[Cluster]
    edges: np.ndarray
    is_planned: bool = True
    phase: float = 0.0


def timetable_of(model: Any) -> Timetable:
    """Return the timetable of a `Cluster`, or of a `Periodic` one."""
    if isinstance(model, Cluster):
        return Timetable([model], np.array([0, np.inf]))
    return Timetable(model.segment_models(), float(model.period) * model.segments.edges)


class Inputs(NamedTuple):
    """All that the replications of one simulation share. None of it changes as they run.

    Attributes:
        burst_shares: The chances of the state in which the bursts of each kind begin.
    """

    rules: np.ndarray
    segments: np.ndarray
    laws: Laws
    log: Log
    proxies: int
    phase: float
    burst_shares: list[Any]

    @property
    def most_servers(self) -> int:
        return int(self.segments["servers"].max())

    @property
    def first_segment(self) -> int:
        return int(self.segments["end"][:-1].searchsorted(self.phase, "right"))


def inputs_of(timetable: Timetable, log: Log = NO_LOG) -> Inputs:
    """Turn clusters into numbers, if their counts are whole and their times are above 0."""
    first = timetable.clusters[0]
    rows_by_key: dict[bytes, int] = {}
    distinct: list[Cluster] = []
    rows = []
    for cluster, end in zip(timetable.clusters, timetable.edges[1:], strict=True):
        parts = cluster.service_shape, cluster.bursts, cluster.failure_bursts
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(parts))
        if key not in rows_by_key:
            rows_by_key[key] = len(distinct)
            distinct.append(cluster)
        values = _values_of(cluster) | {"end": end, "laws": rows_by_key[key]}
        rows.append(tuple(values[name] for name in SEGMENT.names or ()))
    segments = np.array(rows, SEGMENT)

    rules = np.zeros(1, RULES)
    rules["balancer"], rules["buffer"] = BALANCERS[first.balancer], first.buffer or _NO_BUFFER
    rules["has_traffic"], rules["is_planned"] = first.has_traffic, timetable.is_planned
    rules["period"], rules["tick_rate"] = (
        timetable.edges[-1],
        _TICKS / segments["service_time"].min(),
    )
    rules["replays_arrivals"] = len(log.arrivals) > 0
    rules["replays_failures"] = len(log.failures) > 0
    shares = [environment_of(x).shares for x in (first.bursts, first.failure_bursts)]
    return Inputs(rules, segments, _laws_of(distinct), log, first.proxies, timetable.phase, shares)


def _values_of(cluster: Cluster) -> dict[str, float]:
    """Give every parameter a number, with the neutral one where the cluster has none."""
    values = {name: float(x) for name, x in cluster.parameters.items() if not np.ndim(x)}
    for name, domain in cluster.domains_in_time().items():  # A schedule has checked less.
        if domain.positive and not values[name]:
            domain.check(name, values[name])
    slots = check_count("slots", values.get("slots", 1))
    if slots > (cluster.buffer or slots):
        raise InputError.of("slots", str(slots), f"is more than buffer={cluster.buffer}. Lower it.")

    return {
        "servers": check_count("servers", values["servers"]),
        "slots": slots,
        "draws": whole_samples("d1", values.get("d1", 1)) if cluster.has_traffic else 1,
        "retries": check_count("retries", values.get("retries", 0), minimum=0),
        "traffic": values.get("traffic", 0),
        "service_time": values.get("service_time", 1),
        "slowdown": values.get("slowdown", 0),
        "failure_rate": 1 / values.get("mtbf", np.inf),
        "repair_rate": 1 / values.get("mttr", np.inf),
        "lead_time": values.get("lead_time", 0),
        "technicians": values.get("technicians", np.inf),
        "detection_time": values.get("detection_time", 0),
        "timeout": values.get("timeout", np.inf),
        "collapse": _jobs_of_a_collapse(cluster),
    }


def _jobs_of_a_collapse(cluster: Cluster) -> float:
    """Return the number of jobs in the cluster that counts as a collapse.

    That is six timeouts of work at each server, or buffers that are nearly full. But such queues
    are a collapse only if the retries that they cause overload the cluster, and so keep them long.
    If they do not, the number is infinite.
    """
    if cluster.timeout is None or not cluster.traffic:
        return np.inf
    waiting = float(cluster.collapsed_queue - cluster.slot_count)
    spare = max(cluster.timeout - waiting * cluster.offered_load / cluster.traffic, 0)
    late = np.exp(-spare / cluster.service_time)  # about, of the jobs that find so long a queue
    attempts = (late ** np.arange(1 + cluster.retry_count)).sum()
    if cluster.offered_load * attempts <= cluster.servers:
        return np.inf
    waiting *= 1 if cluster.buffer is None else _NEARLY_FULL
    return float(cluster.servers * (cluster.slot_count + waiting))


def service_law_of(cluster: Cluster) -> Law:
    return Law(*(np.asarray(x, float) for x in cluster.service_law()))


def _laws_of(clusters: list[Cluster]) -> Laws:
    rows = []
    for cluster in clusters:
        law = service_law_of(cluster)
        rates = -law.generator.diagonal()
        chains = [environment_of(x) for x in (cluster.bursts, cluster.failure_bursts)]
        states = max(len(chain.factors) for chain in chains)
        factors, switches = np.zeros((2, states)), np.zeros((2, states, states))
        for kind, chain in enumerate(chains):
            size = len(chain.factors)
            factors[kind, :size], switches[kind, :size, :size] = chain.factors, chain.switches
        next_phase = (law.changes / rates[:, None]).cumsum(1)
        rows.append((law.initial.cumsum(), next_phase, 1 / rates, factors, switches.cumsum(-1)))
    return Laws(*map(np.array, zip(*rows, strict=True)))
