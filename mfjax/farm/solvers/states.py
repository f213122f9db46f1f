"""The states of a farm: how fast they move, and whether a subclass's measures fit them."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.moments import Moments
from mfjax.core.result import summary
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.shapes import Shape
from mfjax.core.tails import State
from mfjax.farm.measures import lost_flow
from mfjax.farm.model import Farm
from mfjax.farm.server import OTHER
from mfjax.meanfield.queue_states import QueueStates
from mfjax.meanfield.strategies import Measures

_ROUNDINGS = 100  # of the flows, by which equations that are the same may differ


class FarmStates(QueueStates):
    def fastest_rate(self, model: Farm) -> float | None:
        """A queue's modes reach (√λ + √μ)², and a short one draws d1 times the mean traffic."""
        if not (model.is_described and model.has_usual_cycle):
            return None
        options = model.server_options
        service, repair = map(_fastest_phase, (options.service_shape, options.repair_shape))
        arrivals = model.arrival_rate * min(model.routing.d1, 4)
        queueing = (np.sqrt(arrivals) + np.sqrt(service * model.service_rate)) ** 2
        repairs = repair * model.repair_rate * model.repair.samples
        return float(np.max(queueing + repairs + model.failure_rate + options.idle_failure_rate))


def _fastest_phase(shape: Shape | None) -> float:
    with jax.ensure_compile_time_eval():
        return 1 if shape is None else -np.asarray(_law(shape).generator).diagonal().min()


_law = program(lambda shape: shape.law())


class FarmMeasures(Measures[Farm]):
    def at_rest(self, model: Farm, moments: Moments) -> OrderedDict[str, Array]:
        values = summary(model, moments)
        if model.is_described and {"flow_gap", "loss_probability"} <= {*values}:
            values["flow_gap"] = lost_flow(model.arrival_rate, values)
        elif "flow_gap" in values:  # one that is only rounding would have a wild elasticity
            gap, rounding = values["flow_gap"], 1000 * epsilon(model) * model.arrival_rate
            values["flow_gap"] = jnp.where(abs(gap) <= rounding, 0, gap)
        return values

    def hold(self, model: Farm, state: State) -> Real:
        return type(model).vector_field is Farm.vector_field or _fit_own_equations(model, state)

    def are_linear(self, model: Farm) -> bool:
        """All are, but for the share that a full buffer turns away, and a user's own flows."""
        are_usual = type(model).moments is Farm.moments and not model.has_own_moves
        return are_usual and model.server_options.buffer is None

    def pooled(self, model: Farm, value: Real) -> Real:
        return model.pool(value)


def _fit_own_equations(model: Farm, state: State) -> Real:
    """The response time assumes that jobs come and go as in `Farm.vector_field`, and the
    failure frequency that servers go down and up so."""
    own, usual = model.vector_field(state), Farm.vector_field(model, state)
    working, failed, empty_failed = jax.tree.map(jnp.subtract, own, usual).by_phase()
    more_jobs = working.sum((-2, -1)) + failed.sum((-3, -2, -1))
    more_down = failed[..., 0].sum((-2, -1)) + empty_failed.sum(-1)

    server, flows = model.flows_in(state)
    sizes = [(x, abs(flows[name]).sum((-3, -2))) for name, x in server.moves.items()]
    of_jobs = sum(size.sum(-1) for move, size in sizes if not move.when_empty)
    of_down = sum(size[..., 0] for move, size in sizes if OTHER in (move.source, move.target))
    rounding = _ROUNDINGS * epsilon(state)
    jobs_agree = abs(more_jobs) <= rounding * of_jobs
    down_agrees = abs(more_down) <= rounding * of_down

    moments = model.moments(state)
    reported, inherited = model.summarise(moments), Farm.summarise(model, moments)

    def is_replaced(name: str) -> Real:
        return name not in reported or reported[name] != inherited[name]

    holds = jobs_agree.all() | is_replaced("mean_response_time")
    return holds & (down_agrees.all() | is_replaced("failure_frequency"))
