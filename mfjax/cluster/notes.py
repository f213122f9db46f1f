"""What a cluster's status says, with the numbers of the case."""

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.cluster import servers_down
from mfjax.cluster.collapse import Risk
from mfjax.cluster.measures import weaknesses
from mfjax.cluster.model import Cluster
from mfjax.core import units
from mfjax.core.display import show
from mfjax.core.errors import spelt
from mfjax.core.result import with_unit
from mfjax.core.runtime.tracing import Real
from mfjax.core.status import REMEDIES, Code, message_of

NOTABLE_OVERLOAD = 1e-3
"""The share of the time from which it moves a p99, and makes p99.9 infinite."""

CLEARS = "A collapse would not sustain itself: the servers outrun even all retries."

_MONTH = 365.25 / 12 * units.DAY
_BUSY_CREW = 0.95  # of the time


def crew_falls_behind(cluster: Cluster, servers: servers_down.Summary) -> Real:
    """Whether the technicians are hardly ever idle, or failures come faster than they repair."""
    if cluster.technicians is None or cluster.mtbf is None:
        return False
    demand = (cluster.servers - cluster.technicians) * cluster.mttr / _away(cluster)
    is_busy = (servers.under_repair > _BUSY_CREW * cluster.technicians) & (demand > 0)
    return is_busy | (demand >= cluster.technicians)


def _away(cluster: Cluster) -> Real:
    """The mean time from a repair until that server needs a technician again."""
    return cluster.mtbf + (0 if cluster.lead_time is None else cluster.lead_time)


def cases(cluster: Cluster, servers: servers_down.Summary) -> list[tuple[Real, Code]]:
    return [
        (crew_falls_behind(cluster, servers), Code.CREW_FALLS_BEHIND),
        (cluster.has_traffic & (servers.overload >= NOTABLE_OVERLOAD), Code.OVERLOAD),
    ]


def collapses_soon(cluster: Cluster, risk: Risk) -> Real:
    """Within a month; or with plain numbers, as many service times as a month has seconds."""
    month = _MONTH * (1 if cluster.in_seconds else cluster.service_time)
    return risk.log_time < jnp.log(month)


def of_retries(cluster: Cluster, risk: Risk, code: Code) -> str:
    """The values must be concrete."""

    def shown(name: str, value: Real) -> str:
        return show(with_unit(cluster, name, value, 4), 4)

    tipping, traffic = (shown("traffic", x) for x in (risk.balance.tipping, cluster.traffic))
    if code == Code.COLLAPSED:
        return (
            f"There is no healthy equilibrium at traffic={traffic}: retries make the cluster "
            f"collapse beyond its tipping traffic of {tipping}. {REMEDIES}"
        )
    told = [message_of(code)] * (code == Code.LATE_TOGETHER)
    if code < Code.INVALID and collapses_soon(cluster, risk):
        time = shown("timeout", np.exp(risk.log_time))
        if risk.growth > 1:
            told.append(
                f"A collapse under retries is expected within a time of {time}, and would sustain "
                f"itself. These figures hold until then. {REMEDIES}"
            )
        elif cluster.buffer is None:
            told.append(f"Queues grow six timeouts long within a time of {time}. {CLEARS}")
    return " ".join(told)


def is_told(code: Real) -> bool:
    """Whether `explanation` has words for it."""
    return code in (Code.UNSTABLE, Code.COLLAPSED) or Code.OK < code < Code.INVALID


def explanation(cluster: Cluster, servers: servers_down.Summary, code: Code) -> str:
    """All that applies, not only what `code` stands for. The values must be concrete."""
    servers = jax.device_get(servers)
    notes = [message_of(code)] if code == Code.BRIEF_OUTAGES else []
    if code == Code.ROUGH:
        causes = " and ".join(x for x, holds in weaknesses(cluster).items() if holds)
        notes.append(
            f"The answer is rough{causes and f', since {causes}'}: its p99 may be off by over "
            f"10%. Confirm it with {spelt('simulate')}."
        )
    if cluster.has_traffic and servers.overload >= NOTABLE_OVERLOAD:
        notes.append(overload(cluster, servers, code == Code.UNSTABLE))
    if crew_falls_behind(cluster, servers):
        needed = cluster.servers * cluster.mttr / (_away(cluster) + cluster.mttr)
        waiting = servers.down - servers.under_repair * cluster.chain().stages
        notes.append(
            f"The crew cannot keep up: failures bring work for {needed:.3g} technicians, and there "
            f"are {cluster.technicians:g}. On average {waiting:.3g} "
            "failed servers wait for one. Add technicians, or lower mttr."
        )
    return " ".join(notes)


def shortage(cluster: Cluster, servers: servers_down.Summary) -> str:
    return (
        f"overloaded for {100 * servers.overload:.3g}% of the time: the traffic keeps "
        f"{cluster.offered_load:.6g} servers busy, and on average "
        f"{cluster.servers - servers.down:.6g} of {cluster.servers:.8g} work."
    )


def overload(cluster: Cluster, servers: servers_down.Summary, is_unstable: bool) -> str:
    cause = shortage(cluster, servers)
    if is_unstable:
        return f"The cluster is unstable, being {cause} Add servers, or lower the traffic."
    if cluster.buffer is not None:
        return f"The cluster is {cause} The buffers then turn the excess away."
    return (
        f"The cluster is {cause} That time counts as late in percentiles, and is left out of the "
        "mean response time. More servers make it rarer."
    )
