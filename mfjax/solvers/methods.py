"""The one table from a kind of model to its method, and the checks that every verb begins with."""

import numbers
from typing import Any, TypeVar

from mfjax.errors import InputError, check_count, check_names
from mfjax.models.base import Model, PopulationModel
from mfjax.models.cluster import Cluster
from mfjax.models.farm import Farm
from mfjax.models.fleet import Fleet
from mfjax.models.parameters import Domain, as_parameter
from mfjax.models.periodic import Periodic
from mfjax.models.supermarket import Supermarket
from mfjax.runtime.programs import remembered
from mfjax.runtime.tracing import (
    Real,
    Signature,
    as_floats,
    concrete_tree,
    concrete_value,
    float_type,
)
from mfjax.solvers.cluster.method import ClusterMethod
from mfjax.solvers.cluster.shifts import PeriodicClusterMethod
from mfjax.solvers.farm.farm_cycle import PeriodicFarmMethod
from mfjax.solvers.farm.method import FleetMethod, SupermarketMethod
from mfjax.solvers.general.method import Method, PopulationMethod
from mfjax.solvers.general.shooting import PeriodicMethod
from mfjax.solvers.integrator import DEFAULT, Choices, Integrator
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import as_time

T = TypeVar("T")

METHODS: dict[type, Method] = {
    Cluster: ClusterMethod(),
    Supermarket: SupermarketMethod(),
    Fleet: FleetMethod(),
    PopulationModel: PopulationMethod(),
    Model: Method(),
}

PERIODIC_METHODS: dict[type, type[PeriodicMethod]] = {
    Cluster: PeriodicClusterMethod,
    Farm: PeriodicFarmMethod,
    Model: PeriodicMethod,
}
"""For a `Periodic`, by the kind of model that it wraps."""


def method_for(model: Model) -> Method:
    """That of the model's class, or of its nearest base that has one."""
    if isinstance(model, Periodic):
        return _nearest(PERIODIC_METHODS, model.kind)(_nearest(METHODS, model.kind))
    return _nearest(METHODS, type(model))


def _nearest(table: dict[type, T], kind: type) -> T:
    return next(table[base] for base in kind.__mro__ if base in table)


def prepared(model: Model) -> Model:
    """The model in one precision, once its shapes are known to be right."""
    if not isinstance(model, Model):
        raise InputError(f"model={model!r} is not valid: pass a model, as mf.paper_model('IV').")
    model = as_floats(model)
    _check_shapes(Signature.of(model))
    return model


def on_host(model: Model, verb: str, varied: Any = None) -> Model:
    """The prepared model with NumPy values, for verbs that run programs of their own.

    If `varied` has names as its keys, the model has those parameters that an option can bring.
    """
    if (seen := concrete_tree(prepared(model))) is None:
        raise InputError(f"{verb} cannot run under jit or vmap: it compiles and batches itself.")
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
    chosen = method_for(model)
    integrator = DEFAULT
    for name in [k for k, x in (choices or Choices())._asdict().items() if x is not None][:1]:
        if method == "levels" or isinstance(model, Periodic | Cluster):
            raise InputError(
                f"{name}= applies only to method='ode', of a model that is no Cluster and no "
                "Periodic. Leave it out, or use `trajectory`."
            )
        method, integrator = "ode", Integrator(choices or Choices())
    has_levels = chosen.has_level_method(model)
    if method == "levels" and not has_levels:
        raise InputError(
            f"method='levels' does not apply to {type(model).__name__}, "
            f"{chosen.why_no_levels}. Use method='ode' or method='auto'."
        )
    servers, terms = checked_size(model, servers, terms)
    plan = Plan(
        "levels" if has_levels and method != "ode" else "ode",
        servers,
        terms=terms,
        integrator=integrator,
    )
    plan = chosen.with_depth(model, plan, chosen.checked_levels(levels), values_vary)
    return plan if initial is None else chosen.with_start(model, plan, initial)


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
        raise InputError(
            f"terms={terms!r} is not valid: pass 1 for the 1/N term, or 2 for 1/N² too."
        )
    if terms == 2:
        method_for(model).check_second_term(model)
    if servers is None:
        if terms == 2:
            raise InputError("terms=2 needs the size of the system. Pass `servers=10`, say.")
        return None, 1
    method_for(model).check_finite(model, "servers=")
    seen = concrete_value(servers)
    return servers if seen is None else float(check_count("servers", seen)), int(terms)


@remembered
def _check_shapes(signature: Signature) -> None:
    model = signature.abstract()
    method_for(model).check_shapes(model)
