"""Make the synthetic logs beside this file. No real system is behind them.

120 servers have an mtbf of 60 days and an mttr of 12 hours, with a failure rate that changes from
week to week. 100 jobs arrive a second, and take a lognormal time with a mean of 700 ms.

A language model gets a request a second; and 8 for a tenth of the time, in bursts of 5 seconds.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DAY = 86_400


def outages(random, servers, mtbf, mttr, span, factors=(1,)):
    """Rows of a server, a start and an end. `factors` are on the failure rate, over even parts."""
    edges = np.linspace(0, span, len(factors) + 1)
    hazard = np.append(0, np.cumsum(np.diff(edges) * factors / mtbf))
    rows = []
    for server in range(servers):
        end = 0
        while (reached := np.interp(end, edges, hazard) + random.exponential()) < hazard[-1]:
            start = np.interp(reached, hazard, edges)
            end = start + random.exponential(mttr)
            rows.append((f"web{server:03}", start, end if end < span else np.nan))
    return pd.DataFrame(rows, columns=["server", "start", "end"]).sort_values("start")


def dated(seconds, unit):
    return (pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, "s")).dt.round(unit)


if __name__ == "__main__":
    random, folder = np.random.default_rng(0), Path(__file__).parent
    tickets = outages(random, 120, 60 * DAY, DAY / 2, 364 * DAY, random.gamma(2, 1 / 2, 52))
    tickets = tickets.assign(start=dated(tickets["start"], "s"), end=dated(tickets["end"], "s"))
    tickets.to_csv(folder / "synthetic_incidents.csv", index=False)

    arrivals = pd.Series(random.exponential(1 / 100, 2000).cumsum())
    durations = (700 * random.lognormal(-1 / 2, 1, 2000)).round().astype(int)
    requests = pd.DataFrame({"timestamp": dated(arrivals, "ms"), "duration_ms": durations})
    requests.to_csv(folder / "synthetic_requests.csv", index=False)

    spells = random.exponential([45, 5] * 40)
    expected = np.append(0, np.cumsum(spells * ([1, 8] * 40)))
    counts = np.sort(random.uniform(0, expected[-1], random.poisson(expected[-1])))
    arrivals = pd.Series(np.interp(counts, expected, np.append(0, spells.cumsum())))
    tokens = {"ContextTokens": 1 / 300, "GeneratedTokens": 1 / 60}
    tokens = {name: random.geometric(p, len(arrivals)) for name, p in tokens.items()}
    requests = pd.DataFrame({"TIMESTAMP": dated(arrivals, "ms"), **tokens})
    requests.to_csv(folder / "synthetic_tokens.csv", index=False)
