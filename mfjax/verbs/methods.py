"""The one table from a kind of model to its method, and the checks that every verb begins with."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from mfjax.cluster import finder as cluster
from mfjax.cluster import shifts
from mfjax.cluster.model import Cluster
from mfjax.core.errors import InputError, check_count, check_names, spelt
from mfjax.core.model import Model, PopulationModel
from mfjax.core.own_code import forget_stale_programs
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.periodic import Periodic
from mfjax.core.result import as_time
from mfjax.core.runtime.programs import remembered
from mfjax.core.runtime.tracing import Real, Signature, as_floats, concrete_tree, float_type
from mfjax.farm.fleet import Fleet
from mfjax.farm.model import Farm
from mfjax.farm.solvers import farm_cycle, truncation
from mfjax.farm.solvers import finder as farm
from mfjax.farm.solvers.finite import FarmChecks, FarmSeries
from mfjax.farm.solvers.states import FarmMeasures, FarmStates
from mfjax.meanfield.checks import PopulationChecks
from mfjax.meanfield.finder import OdeBatching, OdeFinder
from mfjax.meanfield.integrator import DEFAULT, Choices, Integrator
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.shooting import periodic
from mfjax.meanfield.strategies import Method

T = TypeVar("T")

_FARM = Method(
    farm.FarmFinder(),
    FarmChecks(),
    truncation.FarmTruncation(),
    farm.FarmStability(is_exact=True),
    farm.FarmBatching(),
    FarmStates(),
    truncation.FarmCutOff(),
    FarmMeasures(),
    FarmSeries(),
)

METHODS: dict[type, Method] = {
    Cluster: dataclasses.replace(
        _FARM,
        finder=cluster.ClusterFinder(),
        checks=cluster.ClusterChecks(),
        truncation=cluster.ClusterTruncation(),
        stability=cluster.ClusterStability(),
        batching=cluster.ClusterBatching(),
        dynamics=Cluster.mean_field,
    ),
    # Failures in one class can swamp another.
    Fleet: dataclasses.replace(
        _FARM, stability=farm.FarmStability(is_exact=False), cut_off=truncation.FleetCutOff()
    ),
    Farm: _FARM,
    PopulationModel: Method(OdeFinder(), PopulationChecks(), batching=OdeBatching()),
    Model: Method(OdeFinder(), batching=OdeBatching()),
}


def _periodic_farm(steady: Method) -> Method:
    stability = farm_cycle.FarmCycleStability(steady.stability.is_exact)
    finder, depths = farm_cycle.FarmShooting(steady.states), farm_cycle.CycleTruncation()
    return periodic(steady, finder=finder, stability=stability, truncation=depths)


def _periodic_cluster(steady: Method) -> Method:
    finder, clock = shifts.ShiftShooting(steady.states), shifts.ShiftClock()
    return periodic(steady, finder=finder, stability=shifts.ShiftStability(), clock=clock)


_PERIODIC = {Cluster: _periodic_cluster, Farm: _periodic_farm, Model: periodic}


def method_for(model: Model) -> Method:
    """That of the model's class, or of its nearest base that has one."""
    if isinstance(model, Periodic):
        return _composed(nearest(_PERIODIC, model.kind), nearest(METHODS, model.kind))
    return nearest(METHODS, type(model))


def nearest(table: dict[Any, T], kind: type) -> T:
    return next(table[base] for base in kind.__mro__ if base in table)


@functools.cache  # a method is a static argument, so each must be one object
def _composed(compose: Callable[[Method], Method], steady: Method) -> Method:
    return compose(steady)


def prepared(model: Model) -> Model:
    """Return the model in one precision, with its shapes checked and its programs up to date."""
    if not isinstance(model, Model):
        raise InputError.of(
            "model", repr(model), "is not valid: pass a model, as mf.paper_model('IV')."
        )
    model = as_floats(model)
    forget_stale_programs(model)
    _check_shapes(Signature.of(model))
    return model


def on_host(model: Model, varied: Any = None) -> Model:
    """Return the prepared model with NumPy values, for a verb that is `not_traceable`.

    If `varied` has names as its keys, the model has those parameters that an option can bring.
    """
    seen = concrete_tree(prepared(model))
    names = [*varied.keys()] if hasattr(varied, "keys") else []
    return as_floats(as_floats(seen).with_parameters(names))


def make_plan(
    model: Model,
    method: str,
    levels: int | None,
    servers: Any,
    terms: int = 1,
    values_vary: bool = False,
    initial: Any = None,
    choices: Choices | None = None,
) -> Plan:
    """Check a verb's options. If `values_vary`, the plan must not rely on the model's own."""
    check_names([method], ["auto", "ode", "levels"], "method")
    chosen, integrator = (
        method_for(model),
        DEFAULT if not (choices and choices.given()) else Integrator(choices),
    )
    if method == "levels":
        integrator.refuse("method='levels'")
    has_levels = chosen.finder.has_level_method(model)
    if method == "levels" and not has_levels:
        raise InputError.of(
            "method",
            "'levels'",
            f"does not apply to {type(model).__name__}, {chosen.finder.why_no_levels}. Use "
            f"{spelt('method', 'ode')} or {spelt('method', 'auto')}.",
        )
    servers, terms = checked_size(model, servers, terms)
    method = "levels" if has_levels and method != "ode" and integrator is DEFAULT else "ode"
    plan = Plan(method, servers, terms=terms, values_vary=values_vary, integrator=integrator)
    plan = chosen.planned(model, plan, levels)
    if initial is None:
        return plan
    start = chosen.starting_state(model, initial, levels)
    return chosen.cut_off.deep_enough_plan(chosen.system(model), plan, start)


def check_in_time(model: Model) -> None:
    method = method_for(model)
    method.checks.in_time(method.clock.mean(model))


def checked_step(model: Model, dt0: Any) -> Real:
    """The option `dt0`."""
    if dt0 is None:
        return None
    step = as_parameter("dt0", as_time(model, "dt0", dt0))
    Domain(positive=True).check("dt0", step)
    return as_floats(step, float_type(model))


def checked_size(model: Model, servers: Any, terms: Any) -> tuple[Any, int]:
    """The options `servers` and `terms`."""
    if isinstance(terms, bool) or not isinstance(terms, numbers.Integral) or terms not in (1, 2):
        raise InputError.of(
            "terms", repr(terms), "is not valid: pass 1 for the 1/N term, or 2 for 1/N² too."
        )
    if servers is None and terms == 1:
        return None, 1
    method = method_for(model)
    if terms == 2:
        method.checks.second_term(method.clock.mean(model))
    if servers is None:
        raise InputError.of(
            "terms", "2", f"needs the size of the system. Pass {spelt('servers', 10)}, say."
        )
    method.checks.finite(method.clock.mean(model), spelt("servers"))
    return _checked_servers(servers), int(terms)


def _checked_servers(servers: Any) -> Real:
    if not isinstance(servers, jax.Array):
        return float(check_count("servers", servers))
    # The series is smooth in N. So a JAX array, which may be differentiated, need not be whole.
    size = as_parameter("servers", servers)
    if size.ndim:
        raise InputError(f"servers has shape {size.shape}: pass one number, or use `jax.vmap`.")
    Domain(minimum=1).check("servers", size)
    return size if isinstance(size, jax.core.Tracer) else float(size)


@remembered
def _check_shapes(signature: Signature) -> None:
    model = signature.abstract()
    method = method_for(model)
    method.checks.shapes(jax.eval_shape(method.clock.mean, model))
