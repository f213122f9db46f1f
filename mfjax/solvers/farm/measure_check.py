"""Whether the measures that a subclass of a farm inherits fit its own equations."""

import jax
import jax.numpy as jnp

from mfjax.models.farm import Farm
from mfjax.models.tails import State
from mfjax.queueing.moves import completions
from mfjax.runtime.tracing import Real, epsilon

_ROUNDINGS = 100  # of the flows, by which equations that are the same may differ


def measures_hold(model: Farm, state: State) -> Real:
    """The response time assumes that jobs come and go as in `Farm.vector_field`, and the
    failure frequency that servers go down and up so."""
    if type(model).vector_field is Farm.vector_field:
        return True
    own, usual = model.vector_field(state), Farm.vector_field(model, state)
    working, failed, empty_failed = jax.tree.map(jnp.subtract, own, usual).by_phase()
    more_jobs = working.sum((-2, -1)) + failed.sum((-3, -2, -1))
    more_down = failed[..., 0].sum((-2, -1)) + empty_failed.sum(-1)

    server, flows = model.flows_in(state)
    of_servers = flows.failures.sum(-2) + (flows.to_failed + flows.repair).sum((-3, -2))
    of_jobs = of_servers + flows.to_working.sum(-2) + completions(server, flows)
    of_empty = flows.idle_failures[..., 0] + flows.empty_repair.sum(-1)
    rounding = _ROUNDINGS * epsilon(state)
    jobs_agree = abs(more_jobs) <= rounding * of_jobs.sum(-1)
    down_agrees = abs(more_down) <= rounding * (of_servers[..., 0] + of_empty)

    moments = model.moments(state)
    reported, inherited = model.summarise(moments), Farm.summarise(model, moments)

    def is_replaced(name: str) -> Real:
        return name not in reported or reported[name] != inherited[name]

    holds = jobs_agree.all() | is_replaced("mean_response_time")
    return holds & (down_agrees.all() | is_replaced("failure_frequency"))
