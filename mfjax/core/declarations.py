"""Each built-in parameter and measure, declared once: its unit, its range, its flag and its words.

The fields of models, the command line, model files, tables and plots all read these. Nothing here
imports JAX.
"""

import math
import re
from typing import NamedTuple

from mfjax.core.units import RATE, TIME

FARM, CLUSTER = 1, 2
TIME_UNIT = "units of time"
SERVERS_UP = re.compile(r"servers_up_p(\d+(?:\.\d+)?)", re.IGNORECASE)
PERCENTILE = re.compile(r"(wait_)?p(\d+(?:\.\d+)?)", re.IGNORECASE)

_RATE, _JOBS = "per unit of time", "jobs per unit of time"
_JOB_RATE = "jobs per server and unit of time"


class Declaration(NamedTuple):
    """A parameter or a measure.

    Attributes:
        words: What an axis calls it.
        unit: Likewise.
        dimension: The power of time in it.
        minimum: With the next two, the values that it may take.
        kinds: The models that may have it as a parameter: `FARM`, `CLUSTER`, or their sum.
        help: Of its flag, which is its name.
        aliases: Other names for it in flags and in headings.
        is_optional: Whether a farm has it only if it is given.
    """

    words: str
    unit: str = ""
    dimension: int = 0
    minimum: float = 0
    maximum: float = math.inf
    positive: bool = False
    kinds: int = 0
    help: str = ""
    aliases: tuple[str, ...] = ()
    is_optional: bool = False


# fmt: off
def _bursts(prefix: str, rate: str) -> dict[str, Declaration]:
    words = prefix.replace("_", " ")
    return {
        f"{prefix}_factor": Declaration(
            f"{words} factor", "times the calm rate", kinds=CLUSTER,
            help=f"The {rate} in a burst, over the calm one. The mean stays as it is.",
        ),
        f"{prefix}_share": Declaration(
            f"share of {words}s", "of the time", maximum=1 - 2**-23, positive=True, kinds=CLUSTER,
            help="The share of the time in such bursts, as 5%.",
        ),
        f"{prefix}_spell": Declaration(
            f"mean length of a {words}", TIME_UNIT, TIME, positive=True, kinds=CLUSTER,
            help="The mean length of one, as 30s.",
        ),
        f"{prefix}_factors": Declaration(f"{words} factors"),
        f"{prefix}_generator": Declaration(f"{words} generator", _RATE, RATE, -math.inf),
    }


PARAMETERS = {
    "servers": Declaration(
        "servers", minimum=1, maximum=10**7, kinds=CLUSTER,
        help="How many there are. For any other model, correct the mean field for so many.",
    ),
    "traffic": Declaration(
        "traffic", _JOBS, RATE, kinds=CLUSTER,
        help="Jobs that reach the whole cluster, as 12000/s. This, --mtbf or --mttr selects one.",
    ),
    "service_time": Declaration(
        "mean service time", TIME_UNIT, TIME, positive=True, kinds=CLUSTER,
        help="The mean time of a job that is alone at its server, as 12ms.",
    ),
    "slots": Declaration(
        "slots", "per server", minimum=1, maximum=1024, kinds=CLUSTER,
        help="How many jobs a server serves at once: its workers or threads; 1 by default.",
    ),
    "slowdown": Declaration(
        "slowdown", "per further job", maximum=1, kinds=CLUSTER,
        help="How much longer a job takes for each other in service, as 3%; 0 by default.",
    ),
    "timeout": Declaration(
        "timeout", TIME_UNIT, TIME, positive=True, kinds=CLUSTER,
        help="After which a client gives an attempt up, as 250ms. The server still serves it.",
    ),
    "retries": Declaration(
        "retries", "per request", maximum=100, kinds=CLUSTER,
        help="How often a client tries again after a --timeout; 0 by default.",
    ),
    "mtbf": Declaration(
        "mean time between failures", TIME_UNIT, TIME, positive=True, kinds=CLUSTER,
        help="The mean time for which a server is up, as 30d.",
    ),
    "mttr": Declaration(
        "mean time to repair", TIME_UNIT, TIME, positive=True, kinds=CLUSTER,
        help="The mean time of a repair, without the wait for a technician, as 4h.",
    ),
    "lead_time": Declaration(
        "lead time", TIME_UNIT, TIME, kinds=CLUSTER,
        help="The mean time down that needs no technician, as for a part or a reboot.",
    ),
    "detection_time": Declaration(
        "detection time", TIME_UNIT, TIME, kinds=CLUSTER,
        help="For which a failed server is still sent jobs, as 20s. It is only simulated.",
    ),
    "technicians": Declaration(
        "technicians", positive=True, kinds=CLUSTER,
        help="How many servers can be repaired at once; by default all.",
    ),
    "failure_scv": Declaration(
        "waves of failures", "scv", maximum=100, kinds=CLUSTER,
        help="How far failures come in waves; by default 0, not at all.",
    ),
    **_bursts("burst", "traffic"),
    **_bursts("failure_burst", "failure rate"),
    "arrival_rate": Declaration(
        "arrival rate", _JOB_RATE, RATE, kinds=FARM, aliases=("lambda", "λ"),
        help="Jobs per server and unit of time; 5 by default.",
    ),
    "service_rate": Declaration(
        "service rate", _JOBS, RATE, positive=True, kinds=FARM, aliases=("mu", "μ"),
        help="Of a working server; 9 by default.",
    ),
    "failure_rate": Declaration(
        "failure rate", _RATE, RATE, kinds=FARM, aliases=("alpha", "α"),
        help="Of a busy server; 2 by default.",
    ),
    "repair_rate": Declaration(
        "repair rate", _RATE, RATE, positive=True, kinds=FARM, aliases=("beta", "β"),
        help="Repair capacity per server; 5 by default.",
    ),
    "d1": Declaration(
        "routing probes d1", minimum=1, kinds=FARM + CLUSTER,
        help="Servers that a job samples; 2 by default.",
    ),
    "d2": Declaration(
        "repair probes d2", minimum=1, kinds=FARM,
        help="Servers that the large repairman samples; 2 by default.",
    ),
    "crew_share": Declaration(
        "crew", "repairmen per server", maximum=1, kinds=FARM, aliases=("gamma", "γ"),
        help="Small repairmen per server, with --repair crew or technicians; 0.1 by default.",
    ),
    "idle_failure_rate": Declaration(
        "failure rate when idle", _RATE, RATE, kinds=FARM, is_optional=True,
        help="Of an idle server; by default it does not fail.",
    ),
    "service_scv": Declaration(
        "variability of job sizes", "scv", minimum=1, kinds=FARM + CLUSTER, is_optional=True,
        help="Make job sizes hyperexponential, with this squared coefficient of variation.",
    ),
    "repair_scv": Declaration(
        "variability of repair times", "scv", minimum=1, kinds=FARM, is_optional=True,
        help="The same for repair times, with --repair own or technicians.",
    ),
    "share": Declaration("share", maximum=1, positive=True),
    "period": Declaration("period", TIME_UNIT, TIME, positive=True),
}
# fmt: on

MEASURES = {
    "time": Declaration("time", TIME_UNIT, TIME),
    "response_time": Declaration("response time", TIME_UNIT, TIME),
    "mean_response_time": Declaration("mean response time", TIME_UNIT, TIME),
    "mean_wait": Declaration("mean wait", TIME_UNIT, TIME),
    "wait_probability": Declaration("jobs that wait", "share of the admitted jobs", maximum=1),
    "mean_downtime": Declaration("mean length of an outage", TIME_UNIT, TIME),
    "mean_servers_down": Declaration("mean servers down"),
    "throughput": Declaration("throughput", _JOBS, RATE),
    "flow_gap": Declaration("flow gap", _JOB_RATE, RATE),
    "failure_frequency": Declaration("failure frequency", "per server and unit of time", RATE),
    "mean_queue": Declaration("mean queue", "jobs per server"),
    "queue_variance": Declaration("variance of a queue", "jobs²"),
    "availability": Declaration("availability", "share of the servers", maximum=1),
    "utilisation": Declaration("utilisation", "share of the slots that work", maximum=1),
    "loss_probability": Declaration("loss", "share of the jobs", maximum=1),
    "overload_probability": Declaration("overload", "share of the time", maximum=1),
    "attempts": Declaration("attempts", "per request"),
    "failure_probability": Declaration("failures", "share of the requests", maximum=1),
    "tipping_traffic": Declaration("tipping traffic", _JOBS, RATE),
    "time_to_collapse": Declaration("mean time to a collapse", TIME_UNIT, TIME),
}


def declared(name: str) -> Declaration | None:
    """None for a name that is not ours."""
    if found := PERCENTILE.fullmatch(name):
        time = "wait" if found[1] else "response time"
        return Declaration(f"p{found[2]} of the {time}", TIME_UNIT, TIME)
    if found := SERVERS_UP.fullmatch(name):
        return Declaration(f"servers up for {100 - float(found[1]):g}% of the time")
    return PARAMETERS.get(name) or MEASURES.get(name)


def is_share(name: str) -> bool:
    """Whether the quantity of this name may be a probability. A user's own may."""
    return (found := declared(name)) is None or found.maximum <= 1


def parameters_of(kind: int) -> list[str]:
    return [name for name, declaration in PARAMETERS.items() if declaration.kinds & kind]


def with_units(kind: int) -> dict[str, int]:
    """The times and the rates among them, with the dimension of each."""
    return {x: PARAMETERS[x].dimension for x in parameters_of(kind) if PARAMETERS[x].dimension}
