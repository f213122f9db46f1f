"""`mfjax optimize`."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.models import in_model_units, is_cluster, subject
from mfjax.cli.options import ModelFile, ModelFlags, SolverFlags, Words, flat_name, given, number
from mfjax.cli.runtime import command_line, print_json, start_jax, unoptimised_if_small
from mfjax.core import units
from mfjax.core.errors import InputError, SolveError
from mfjax.io.paths import check_output

_FORMS = {
    "vary": (r"([^=]+)=([^:]+):([^:]+)", "repair_rate=1:40"),
    "price": (r"([^=]+)=(.+)", "repair_rate=0.05"),
    "require": (r"(.+)(>=|<=)([^()]+)", "'availability>=0.95' or 'P(T>0.5)<=0.01', in quotes"),
}


def optimize(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    solver: SolverFlags | None = None,
    vary: Words = None,
    minimize: str | None = None,
    maximize: str | None = None,
    price: Words = None,
    budget: float | None = None,
    require: Words = None,
    integer: Words = None,
    scenarios: Path | None = None,
    survive: str | None = None,
    confidence: str | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    headroom: str | None = None,
    max_nodes: int | None = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    check: bool = False,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    r"""Find the best design.

    Prices add up to a cost. A budget limits the cost; without a budget, the
    cost is added to the objective.

    For example:

        mfjax optimize --minimize mean_queue --vary beta=1:40 --price beta=0.05
        mfjax optimize --maximize lambda --vary lambda=1:7 --require 'p99<=1'
        mfjax optimize --servers 200 --traffic 12000/s --service-time 12ms \
            --mtbf 30d --mttr 4h --minimize servers --vary servers=100:400 \
            --integer servers --require 'p99<=100ms'
        mfjax optimize --minimize mean_queue --vary mu=1:9 d1=1:8 \
            --price mu=1 d1=1 --budget 11

    Args:
        vary: NAME=LOW:HIGH, for each parameter to choose.
        minimize: A measure, a parameter, cost, a percentile as p99, or a tail as 'P(T>0.5)'.
        maximize: Instead of --minimize.
        price: NAME=PRICE, for a unit of a parameter or a measure.
        budget: The most that the cost may be.
        require: NAME>=LIMIT or NAME<=LIMIT.
        integer: The varied parameters that must be whole numbers.
        scenarios: A table with a row for each case in which the requirements must hold too.
        survive: A share of the servers, as 1/3, without which they must hold too. Whole servers
            are lost, rounded up.
        confidence: With which they must hold, as 95%, for a model file from `mfjax fit`.
        starts: How many starts to search from.
        max_steps: The most equilibria to solve in one search; 5,000 by default.
        headroom: The share of its capacity that must be kept spare; 0.001 by default.
        max_nodes: The most branches to search for whole numbers; 2,000 by default.
        output: A .html to write the decision to, as one page.
        check: Simulate the design, and put that on the page.
        json: Print only JSON.
        plot: Draw the objective and the parameters along the search to this file.
        overwrite: Replace outputs that exist.
    """
    start_jax()
    from mfjax.cli.printing import print_blocks, without_remarks
    from mfjax.cli.scenarios import scenarios_of
    from mfjax.io.fits import load_fit

    typed = {name: pair for name, *pair in parsed("vary", vary)}
    prices = {name: number(f"The price of {name}", text) for name, text in parsed("price", price)}
    if not typed:
        raise InputError(f"There is nothing to optimise. Add --vary {_FORMS['vary'][1]}.")
    if (minimize is None) == (maximize is None):
        raise InputError("Give one objective, as --minimize mean_queue or --maximize arrival_rate.")
    if plot:
        mf.plot.check_path(plot, overwrite)
    if (output and output.suffix.lower() not in (".html", ".htm")) or (check and not output):
        raise InputError("Give the path of a page, as --output plan.html.")
    if output:
        check_output(output, overwrite)
    flags = flags or ModelFlags()
    fit = load_fit(file, flags.encoding) if file and (confidence or output) else None
    if confidence and fit is None:
        raise InputError("--confidence needs the model file that `mfjax fit --output` writes.")

    about = subject(file, flags, {name: high for name, (_, high) in typed.items()})
    model = about.model
    bounds = {
        name: tuple(in_model_units(model, name, x) for x in pair) for name, pair in typed.items()
    }

    def limit_on(name: str, text: str) -> float | str:
        """As typed, if it has a unit, so that reports show that."""
        value = in_model_units(model, name, text)
        return text if units.dimension_in(name, text) else value

    def named(name: str) -> Any:
        if name == "cost" and not prices:
            raise InputError(f"A cost or a budget needs prices. Add --price {_FORMS['price'][1]}.")
        return _priced(prices) if name == "cost" else name

    limits = [
        (mf.at_least if sign == ">=" else mf.at_most)(named(name), limit_on(name, text), name)
        for name, sign, text in parsed("require", require)
    ]
    if budget is not None:
        limits.append(mf.at_most(named("cost"), budget, "cost"))
    goal, sign = flat_name(minimize or maximize or ""), 1 if maximize is None else -1
    objective = named(goal)
    if prices and goal != "cost" and not any(limit.name == "cost" for limit in limits):
        objective = _priced({n: sign * p for n, p in prices.items()}, plus=goal)

    options = about.options(solver)
    is_plain = not (scenarios or survive or confidence or starts or options["servers"])
    is_short = len(bounds) == 1 or not (integer or is_cluster(model, set()))
    with unoptimised_if_small(model, is_plain and is_short and options["method"] != "ode"):
        best = mf.optimize(
            model,
            minimize=objective if sign > 0 else None,
            maximize=objective if sign < 0 else None,
            vary=bounds,
            subject_to=limits,
            integer=[flat_name(name) for names in integer or () for name in names.split(",")],
            scenarios=scenarios_of(model, flags, scenarios, survive, fit if confidence else None),
            confidence=confidence
            and (confidence if "%" in confidence else number("confidence", confidence)),
            **given(starts=starts, max_steps=max_steps, max_nodes=max_nodes, headroom=headroom),
            **options,
        )
    if json:
        print_json(_document(best))
    elif best.ok:
        print_blocks(*best.blocks(), *_relaxed_limits(best), *without_remarks(best.equilibrium))
    elif best.feasible and best.outcome == "out_of_steps":
        print_blocks(*best.blocks()[1:])
    if not best.ok:
        raise SolveError(best.status)
    if plot:
        mf.plot.save(mf.plot.history(best), plot, overwrite)
    if output:
        from mfjax.report.page import save_page

        run = mf.simulate(best.model, servers=about.servers) if check else None
        save_page(best, output, overwrite, fit, run, f"mfjax {command_line.get()}")


def _relaxed_limits(best: Any) -> list[str]:
    """Whole numbers leave some room at most limits, even at those that decide the design."""
    if not (best.relaxed and best.relaxed.ok):
        return []
    prices = best.relaxed.shadow_prices
    return [
        f"In the relaxed design {words} binds, with a shadow price of {prices[i]:.4g}."
        for i, words in enumerate(best.constraints)
        if best.relaxed.binding[i] and not best.shadow_prices[i]
    ]


def parsed(flag: str, texts: Sequence[str] | None) -> list[tuple[str, ...]]:
    pattern, example = _FORMS[flag]
    found: list[tuple[str, ...]] = []
    for text in texts or ():
        if not (match := re.fullmatch(pattern, text)):
            raise InputError(f"--{flag} {text!r} is not valid: write it as {example}.")
        name = flat_name(match[1])
        if flag != "require" and any(name == earlier[0] for earlier in found):
            raise InputError(f"--{flag} names {name} twice. Remove one.")
        found.append((name, *match.groups()[1:]))
    return found


def _priced(prices: dict[str, float], plus: str | None = None) -> Callable[[Any, Any], Any]:
    from mfjax.core.parameters import Domain
    from mfjax.design.formulation import Cost

    for name, price in prices.items():
        Domain().check(f"The price of {name}", price)
    return Cost(tuple(prices.values()), tuple(prices), plus)


def _document(best: Any) -> dict[str, Any]:
    columns = best.constraints, best.attained, best.binding, best.shadow_prices
    keys = "constraint", "value", "binds", "shadow_price"
    return {
        "ok": best.ok,
        "outcome": best.outcome,
        "status": best.status,
        "objective": best.objective,
        "design": best.parameters,
        "parameters": best.model and best.model.parameters,
        "measures": best.equilibrium and best.equilibrium.measures,
        "constraints": [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=False)],
        **({"relaxed": _document(best.relaxed)} if best.relaxed else {}),
        **({"scenarios": best.scenarios._asdict()} if best.scenarios else {}),
        **({"plain": _document(best.plain)} if best.plain else {}),
    }
