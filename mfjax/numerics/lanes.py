"""Running loops of small steps quickly on a CPU, alone or in a batch.

XLA's CPU runtime schedules every fused operation as a task, which takes longer than a
small operation does; and under `vmap` a loop runs until its slowest lane is done.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from mfjax.numerics.tracing import PyTree, select

Patience = Callable[[Array, Array], Array]
"""From whether a loop has more to do, and its step number, to whether it goes on."""

LANES = 128  # a block's arrays then fit the first-level cache
_STRAGGLERS = LANES // 16  # this many cost as much one by one as a block does
_GRACE = 64


def one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Have XLA compile a function, loops and all, into one CPU routine.

    XLA does this itself for the smallest loops, and marks them with these attributes.
    The function must be plain arithmetic: no linear algebra, sorting or callbacks.
    """

    compiled = jax.jit(function)

    def marked(*args: PyTree) -> PyTree:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    return lambda *args: lax.platform_dependent(*args, cpu=marked, default=compiled)


def patiently(busy: Array, step: Array) -> Array:
    return busy


def in_blocks(loop: Callable[[PyTree, Patience], tuple[PyTree, Array]]) -> Callable[..., PyTree]:
    """Make a loop over scalars quick, also under `vmap`. The result is not differentiable.

    On a CPU a batch runs in blocks of `LANES`. A block leaves its last few lanes
    unfinished, and those are solved alone, so that one slow point delays nobody.

    Args:
        loop: Takes the inputs and a `Patience`; returns the outputs, and whether the
            patience ran out before it was done.
    """

    @jax.jit
    def alone(inputs: PyTree) -> PyTree:
        return loop(inputs, patiently)[0]

    def in_company(busy: Array, step: Array) -> Array:
        crowded = lax.psum(busy.astype(jnp.int32), "lanes") > _STRAGGLERS
        return busy & (crowded | (step < _GRACE))

    def block(inputs: PyTree) -> PyTree:
        def finish(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            outputs, waiting = carry
            lane = jnp.argmax(waiting)
            chosen = jnp.arange(waiting.size) == lane
            solved = alone(jax.tree.map(lambda x: x[lane], inputs))
            return select(chosen, solved, outputs), waiting & ~chosen

        start = jax.vmap(lambda x: loop(x, in_company), axis_name="lanes")(inputs)
        return lax.while_loop(lambda carry: carry[1].any(), finish, start)[0]

    def blocks(inputs: PyTree) -> PyTree:
        size = len(jax.tree.leaves(inputs)[0])
        if size <= _STRAGGLERS:
            return one_kernel(partial(lax.map, alone))(inputs)
        inputs = jax.tree.map(
            lambda x: jnp.pad(x, (0, -size % LANES), constant_values=jnp.nan).reshape(-1, LANES),
            inputs,
        )
        outputs = one_kernel(partial(lax.map, block))(inputs)
        return jax.tree.map(lambda x: x.ravel()[:size], outputs)

    solve = jax.custom_batching.custom_vmap(one_kernel(alone))

    @solve.def_vmap
    def batched(size: int, _: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, size), inputs)
        outputs = lax.platform_dependent(inputs, cpu=blocks, default=jax.vmap(alone))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solve
