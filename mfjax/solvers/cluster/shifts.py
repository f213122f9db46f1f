"""The strategies of a periodic cluster, whose queues settle within each slot."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from mfjax.errors import InputError, in_python, spelt
from mfjax.models.cluster import MOST_OVERLOAD
from mfjax.models.periodic import Periodic
from mfjax.queueing import servers_down
from mfjax.runtime.tracing import Real, concrete_tree, is_concrete
from mfjax.solvers.cluster import notes, periodic_chain
from mfjax.solvers.cluster.finder import with_table
from mfjax.solvers.general.shooting import PeriodicClock, Shooting, is_stiff, refuse_options
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code
from mfjax.solvers.strategies import Method, Stability

_HIDDEN_SIZE = 1024  # of the chain, under `jit`


class ShiftShooting(Shooting):
    """The periodic birth-death chain, and the queues of each slot averaged over it."""

    def planned(self, model: Any, plan: Plan) -> Plan:
        refuse_options(plan)
        return self._with_chain(model, dataclasses.replace(plan, method="levels"))

    def _with_chain(self, model: Any, plan: Plan) -> Plan:
        if not periodic_chain.moves(model):
            return plan
        if not is_concrete(model):
            return dataclasses.replace(plan, chain_states=_HIDDEN_SIZE, is_stiff=True)
        model = concrete_tree(model)
        size = max(periodic_chain.size_for(model), plan.chain_states or 0)
        stiff = is_stiff(model, periodic_chain.fastest_rate(model, size))
        return dataclasses.replace(plan, chain_states=size, is_stiff=stiff or bool(plan.is_stiff))

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        most = model.assign({k: x for k, x in largest.items() if k in ("servers", "technicians")})
        return with_table(model.model, self._with_chain(most, plan), [*largest, *model.changing])

    def error(self, model: Any) -> float:
        return super().error(model) if periodic_chain.moves(model) else 0

    def solve(self, method: Method, model: Any, plan: Plan) -> Equilibrium:
        from mfjax.solvers.cluster.cycle import solve  # diffrax loads slowly

        return solve(model, plan)

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        if (
            (seen := concrete_tree(result)) is None
            or seen.code.ndim
            or not notes.is_told(seen.code)
        ):
            return result
        return dataclasses.replace(result, _explanation=_told(seen, seen.code))

    def explanation(self, method: Method, model: Any, code: Code, plan: Plan) -> str:
        if code == Code.TOO_DEEP:
            traced = in_python(f", or {_HIDDEN_SIZE:,} under `jit`")
            return (
                f"The number of servers down ranges over more than {plan.chain_states:,} values. A "
                f"periodic chain holds {periodic_chain.SIZES[-1]:,} at most{traced}. "
                "In so large a cluster chance matters little: make its `farm()` "
                "periodic instead."
            )
        if not notes.is_told(code):
            return super().explanation(method, model, code, plan)
        # Without its queues, which the words do not need.
        chain_alone = dataclasses.replace(plan, levels=None, retries=(), known=None)
        return _told(method.solve(model, chain_alone), code)


class ShiftStability(Stability[Periodic]):
    is_exact = False

    def has_endless_jobs(self, model: Periodic) -> bool:
        return model.model.can_be_unstable

    def load(self, model: Periodic, percentile: float | None, result: Any = None) -> Real | None:
        """Without a result it is a guide, which takes the chain at its mean rates."""
        if not model.model.can_be_unstable:
            return None
        stacked, mean, cluster = model.stacked(), model.slots.mean, model.model
        if result is None:
            summary = partial(servers_down.summary, cluster.chain())
            down, _, by_slot = lax.map(
                summary, stacked.offered_load + cluster.servers - stacked.servers
            )
            down, overload, late = down[0], mean(by_slot), mean(by_slot, stacked.traffic)
        else:
            down, overload, late = (
                result.mean_servers_down,
                result.overload_probability,
                result._late,
            )
        loads = [
            cluster.load_from(down, overload, MOST_OVERLOAD),
            cluster.load_from(down, late, 1 - (percentile or 0)),
        ]
        work = mean(stacked.offered_load) / jnp.maximum(cluster.servers - down, 1e-9)
        return jnp.stack([*loads, jnp.where(work < 1, 0, work)]).max()


class ShiftClock(PeriodicClock):
    def start_in(self, model: Periodic, initial: Any) -> Any:
        if "servers" in model.changing:
            raise InputError(
                "servers cannot change along a path or in a simulation, which follow shares of a "
                f"fixed number. Use {spelt('equilibrium')}."
            )
        return super().start_in(model, initial)


def _told(result: Any, code: Real) -> str:
    from mfjax.solvers.cluster.cycle import explanation

    return explanation(result.model, result._servers, Code(int(code)))
