"""The result of `fit`, and its report."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

from mfjax.cluster import servers_down
from mfjax.cluster.bursts import environment_of
from mfjax.cluster.model import BURSTS, Cluster
from mfjax.core.display import Printable, Table, entry_name, show
from mfjax.core.errors import InputError, check_count
from mfjax.core.periodic import Periodic
from mfjax.core.precision import in_float64
from mfjax.core.public import public
from mfjax.core.result import with_unit
from mfjax.core.runtime.tracing import as_floats, float_type
from mfjax.core.scenario import Scenario
from mfjax.core.units import written_time
from mfjax.fitting import bootstrap
from mfjax.fitting.arrivals import BLOCKS, ArrivalFit
from mfjax.fitting.failures import FailureFit, statistics
from mfjax.fitting.replays import Compared, shown
from mfjax.fitting.sizes import ServiceFit
from mfjax.io.fits import DRAWS, StoredFit
from mfjax.logs.rows import Account

_PERCENTILES = 50, 90, 95, 99  # of the number down


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Printable):
    """A cluster that was fitted to logs. Print it for the report; `mf.plot.fit` draws it.

    Attributes:
        model: The `Cluster`, in seconds; with a `period`, a `Periodic` of one.
        half_width: Of the 95% interval of each parameter that was estimated.
        accounts: For each log: its `rows`, what a `row` is, and `counts` of those that were
            merged or left out, by reason.
        notes: Where the logs depart from the model, and what that does to its answers.
        replayed: By measure, its value in a `replay` of the logs and by the `model`.
        logged: The same for a balancer's durations, with the logged value as `replay`.
    """

    model: Any
    half_width: dict[str, Any]
    accounts: dict[str, Account]
    notes: list[str]
    failures: FailureFit | None
    arrivals: ArrivalFit | None
    service: ServiceFit | None
    replayed: dict[str, Compared] | None = None
    logged: dict[str, Compared] | None = None

    @property
    def cluster(self) -> Cluster:
        """The model, with any values that follow a period at their means."""
        return self.model.model if isinstance(self.model, Periodic) else self.model

    def scenarios(self, count: int, key: int = 0) -> list[Scenario]:
        """Models that the logs might as well have given, by a bootstrap of blocks of time.

        Each multiplies the parameters that were estimated by factors. So it applies to `model`
        after any change too. Pass them to `optimize`, with a `confidence`.
        """
        stored = self.stored(check_count("count", count, 1, 10**5), check_count("key", key, 0))
        if not stored.factors:
            raise InputError("This fit estimated nothing that can be drawn. Fit the logs again.")
        return stored.scenarios()

    @in_float64
    def stored(self, count: int = DRAWS, key: int = 0) -> StoredFit:
        random, factors = np.random.default_rng(key), dict[str, np.ndarray]()
        if self.failures and self.failures.blocks is not None:
            factors |= bootstrap.drawn(statistics, self.failures.blocks, count, random)
            if self.failures.bursts is not None:
                time, ratios = self.failures.estimates["mttr"].value, factors["failure_scv"]
                factors |= bootstrap.of_bursts(self.failures.bursts, "failure_burst_", time, ratios)
        if self.arrivals and not self.arrivals.profile:
            factors |= bootstrap.of_arrivals(self.arrivals, count, random)
        for name in sorted({*self.half_width} - {*factors}):  # as wide as their intervals
            value = np.asarray(self.model.parameters[name])
            spread = (
                self.half_width[name] / stats.t.ppf(0.975, BLOCKS - 1) / np.maximum(value, 1e-300)
            )
            draws = spread * random.standard_t(BLOCKS - 1, (count, *value.shape))
            factors[name] = np.exp(draws.clip(-2, 2))
        kept = {k: x for k, x in factors.items() if k in self.half_width or "burst" in k}
        if "mttr" in kept:  # the log tells only of their sum
            kept["lead_time"] = kept["mttr"]
        report = [x for x in self.blocks() if not (isinstance(x, str) and x in self.notes)]
        return StoredFit(report, self.notes, kept)

    @in_float64
    def servers_down_tails(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """The share of the time with at least `counts` down: observed, and by the model."""
        assert self.failures is not None
        observed = np.append(self.failures.observed.shares[::-1].cumsum()[::-1], 0)
        floats = counts.astype(float_type(self.model))
        fitted = {k: np.asarray(servers_down.tail(x, floats)) for k, x in self._chains().items()}
        return {"observed": observed[np.minimum(counts, len(observed) - 1)], **fitted}

    @in_float64
    def comparisons(self) -> dict[str, Table]:
        """The observed beside the fitted."""
        tables = {
            "servers down": self.failures and self._servers_down(self.failures),
            "kinds": self.failures and self.failures.kinds and self._kinds(self.failures.kinds),
            "job size": self.service and self._sizes(self.service),
            "load": self.arrivals and self._load(self.arrivals),
            "replay": self.replayed and self._beside("replay", self.replayed),
            "logged": self.logged and self._beside("logged", self.logged),
        }
        return {name: table for name, table in tables.items() if table}

    def blocks(self) -> list[str | Table]:
        def cell(name: str, index: tuple, values: Any, digits: int) -> str:
            if values is None:
                return "given"
            value, like = np.asarray(values)[index], np.mean(parameters[name])
            return show(with_unit(self.model, name, value, digits, like), digits)

        parameters = {
            k: x for k, x in self.model.parameters.items() if k != "d1" and "burst" not in k
        }
        rows = [
            [entry_name(k, i), cell(k, i, x, 6), cell(k, i, self.half_width.get(k), 3)]
            for k, x in parameters.items()
            for i in np.ndindex(np.shape(x))
        ]
        return [
            *map(self._account, self.accounts),
            Table(["parameter", "value", "+/- (95%)"], rows),
            *(self._states(x) for x in BURSTS if getattr(self.cluster, x) is not None),
            *self.comparisons().values(),
            *self.notes,
            *self._assumptions(),
        ]

    def _account(self, log: str) -> str:
        account, found = self.accounts[log], ""
        if log == "incidents" and self.failures:
            span = written_time(self.failures.observed.times[-1])
            found = f", {self.failures.outages:,} outages in {span}"
        form, row = (
            account.form and f" of {account.form}",
            account.row and f" A row is {account.row}.",
        )
        lines = [f"{account.name!r}: {account.rows:,} rows{form}{found}.{row}"]
        return "\n  ".join([*lines, *map(account.line, account.counts)])

    def _assumptions(self) -> list[str]:
        said = []
        if self.failures and self.cluster.technicians is None:
            said.append("Logged repair times include any wait, so technicians are left unlimited.")
        elif self.failures and "mttr" in self.half_width:
            said.append(
                "Logged repair times include any wait for technicians, which the model now adds "
                "again. Give the hands-on mttr too."
            )
        if self.cluster.lead_time is not None and "mttr" in self.half_width:
            said.append("They include any lead time too, so give the hands-on mttr beside that.")
        if self.cluster.mtbf is None:
            said.append("With no incidents, nothing fails.")
        if self.service and self.service.method:
            said.append(self.service.method)
        elif "service_time" in self.half_width:
            said.append(
                "Durations are taken for service times. If they include waits, they are too long."
            )
            if self.cluster.slowdown:
                said.append(
                    "They are taken for those of a job alone, which the slowdown stretches."
                )
        return [" ".join(said)] if said else []

    def _chains(self) -> dict[str, servers_down.Chain]:
        chain = as_floats(self.cluster).chain()
        constant = chain._replace(scv=None, bursts=None)
        has_waves = chain.scv or chain.bursts
        return {"fitted": chain, "constant rate": constant} if has_waves else {"fitted": constant}

    def _states(self, field: str) -> Table:
        factors, switches, shares = environment_of(getattr(self.cluster, field))
        spells = map(written_time, 1 / switches.sum(1))
        rows = zip(map(str, range(len(factors))), factors, shares, spells, strict=True)
        return Table(
            [f"{field}: state", "rate / mean", "share of the time", "mean spell"], [*rows], 3
        )

    def _kinds(self, kinds: dict[str, tuple[float, float]]) -> Table:
        rows = [
            [kind if kind.isprintable() else repr(kind), *(f"{x:.1%}" for x in shares)]
            for kind, shares in kinds.items()
        ]
        return Table(["kind of failure", "of the outages", "of the downtime"], rows)

    def _beside(self, other: str, replayed: dict[str, Compared]) -> Table:
        rows = [[name, shown(name, x.replay), shown(name, x.model)] for name, x in replayed.items()]
        return Table(["measure", other, "model"], rows)

    def _servers_down(self, failures: FailureFit) -> Table:
        shares, probabilities = failures.observed.shares, np.array(_PERCENTILES) / 100
        counts = np.arange(len(shares))
        mean = shares @ counts
        quantiles = np.searchsorted(shares.cumsum(), probabilities)
        columns = {"observed": [mean, shares @ (counts - mean) ** 2, *quantiles]}
        for name, chain in self._chains().items():
            quantiles = servers_down.quantile(chain, probabilities.astype(float_type(chain)))
            columns[name] = [*servers_down.mean_and_variance(chain), *quantiles]
        labels = "mean", "variance", *(f"p{p}" for p in _PERCENTILES)
        return Table(
            ["servers down", *columns], list(zip(labels, *columns.values(), strict=True)), 4
        )

    def _sizes(self, service: ServiceFit) -> Table:
        mean, law = service.service_time.value, service.law
        rows: list = [
            ["mean", written_time(mean), written_time(mean)],
            ["scv", service.observed.second_moment - 1, law.second_moment - 1],
            *(
                [f"p{p}", written_time(mean * x), written_time(mean * law.quantile(p / 100))]
                for p, x in service.percentiles.items()
            ),
        ]
        phases = int(law.stages.sum())
        seen = "less the wait" if service.method else "observed"
        return Table(
            ["job size", seen, f"{phases} phases" if phases > 1 else "exponential"], rows, 3
        )

    def _load(self, arrivals: ArrivalFit) -> Table:
        load = arrivals.observed
        expected = arrivals.traffic_at((np.arange(len(load.counts)) + 0.5) * load.interval)
        expected, shares = np.unique(expected * load.interval, return_counts=True)
        mean = np.average(expected, weights=shares)
        counts = np.arange(*stats.poisson.ppf(0.99, expected[[0, -1]]) + np.array([0, 1]))
        below = np.average(stats.poisson.cdf(counts[:, None], expected), 1, shares)
        rows = [
            ["mean", load.counts.mean(), mean],
            [
                "variance / mean",
                load.dispersion,
                1 + np.average((expected - mean) ** 2, weights=shares) / mean,
            ],
            ["p99", np.percentile(load.counts, 99), counts[np.argmax(below >= 0.99)]],
        ]
        return Table([f"arrivals in {written_time(load.interval)}", "observed", "Poisson"], rows, 4)
