"""Running loops of small steps quickly on a CPU, alone or in a batch.

XLA's CPU runtime schedules every fused operation as a task, which takes longer than a
small operation does; and under `vmap` a loop runs until its slowest lane is done.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from mfjax.numerics.tracing import PyTree, equations, select

Patience = Callable[[Array, Array], Array]
"""From whether a loop has more to do, and its step number, to whether it goes on."""

LANES = 128  # a block's arrays then fit the first-level cache
_STRAGGLERS = LANES // 16  # this many cost as much one by one as a block does
_GRACE = 64

# From 4,096 entries XLA hands a reduction of floats to a library, which one routine cannot call.
_LARGE_REDUCTION = 1024

_PLAIN = set(
    """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt lt_to max min mul ne neg not or pow reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape scan select_n shift_left shift_right_arithmetic sign slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
    call_hi_primitive eval_jaxpr psum pvary shift_right_logical
    """.split()  # noqa: SIM905
)


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Have XLA compile a function, loops and all, into one CPU routine.

    XLA does this itself for the smallest loops, and marks them with these attributes. It
    can only for plain arithmetic, so any other function is left as it is.
    """

    @jax.jit
    def anchored(*args: PyTree) -> PyTree:
        # XLA aborts if such a routine ignores an argument, so each output reads them all.
        total = sum(jnp.ravel(x)[0].astype(jnp.float32) for x in jax.tree.leaves(args))
        never = jnp.cos(total) > 2
        return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), function(*args))

    def marked(*args: PyTree) -> PyTree:
        if not all(map(_is_plain, equations(anchored.trace(*args).jaxpr))):
            return anchored(*args)
        return set_xla_metadata(anchored(*args), xla_cpu_small_call="true", inlineable="false")

    return lambda *args: lax.platform_dependent(*args, cpu=marked, default=anchored)


def batchable_kernel(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`one_kernel` for a function that may be vmapped later, when its arrays are larger."""
    kernel = jax.custom_batching.custom_vmap(one_kernel(function))

    @kernel.def_vmap
    def batched(size: int, in_batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, in_batched[0])
        outputs = batchable_kernel(jax.vmap(function, (axes,), axis_size=size))(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return kernel


def _is_plain(equation: Any) -> bool:
    if equation.primitive.name.startswith("reduce_"):
        operand = equation.invars[0].aval
        is_large = operand.size >= _LARGE_REDUCTION and operand.size > equation.outvars[0].aval.size
        if is_large and jnp.issubdtype(operand.dtype, jnp.floating):
            return False
    return equation.primitive.name in _PLAIN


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
        if not size:
            return jax.vmap(alone)(inputs)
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
