"""Solving many points at once: in the lanes of a batch, and on several threads.

Under `vmap` a loop runs until its slowest lane is done, and both branches of a condition are
taken. The functions here keep one slow point from delaying the others.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, select
from mfjax.core.runtime.xla import large_batch, one_kernel, read_at, written_at

StoppingRule = Callable[[Array, Array], Array]
"""From whether a loop has more to do, and its step number, to whether it goes on.

In a block it goes on for all lanes alike, so steps after its end must not change its outputs.
"""

LANES = 128  # a block's arrays then fit the first-level cache
_FEW_LANES = LANES // 16  # this many cost as much one by one as a block does
_SORTED_FROM = 8 * LANES  # fewer blocks would save too little
_SHARED_STEPS = 64  # a lane that is left starts again alone, so short loops are seen through


class _Block(NamedTuple):
    outputs: PyTree
    unfinished: Array


def until_done(unfinished: Array, step: Array) -> Array:
    """The stopping rule of a loop that runs alone."""
    return unfinished


@jax.custom_batching.custom_vmap
def largest_in_batch(index: Array) -> Array:
    """`index`; but under `vmap` the largest of all, so that a `lax.switch` runs one branch."""
    return index


@largest_in_batch.def_vmap
def _largest(size: int, is_batched: list[bool], indices: Array) -> tuple[Array, bool]:
    return largest_in_batch(indices.max(0, initial=indices.dtype.type(0))), False


def _block_rule(unfinished: Array, step: Array) -> Array:
    left = lax.psum(unfinished.astype(jnp.int32), "lanes")
    return left > jnp.where(step < _SHARED_STEPS, 0, _FEW_LANES)


def in_order_of(effort: Array, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Call a function of many rows with those of like effort, a byte for each, side by side."""

    def taken(tree: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), tree)

    counted = jnp.arange(len(effort), dtype=jnp.uint32)
    place = lax.platform_dependent(
        effort, cpu=_places, default=lambda x: x.argsort().argsort().astype(counted.dtype)
    )
    order = counted.at[place].set(counted, unique_indices=True, mode="promise_in_bounds")
    return taken(function(taken(rows, order)), place)


def _places(keys: Array) -> Array:
    """Where a sort would put each byte. By counting, since XLA's sort takes as long as a solve."""

    def count(counts: Array, key: Array) -> tuple[Array, Array]:
        counts = written_at(counts, key, read_at(counts, key) + 1)
        return counts, read_at(counts, key)

    counts, among_equals = one_kernel(partial(lax.scan, count))(jnp.zeros(256, jnp.uint32), keys)
    return (counts.cumsum(dtype=counts.dtype))[keys] - among_equals


def in_blocks(
    loop: Callable[[PyTree, StoppingRule], tuple[PyTree, Array]],
    effort: Callable[[PyTree], Array],
) -> Callable[..., PyTree]:
    """Make a loop over scalars quick, also under `vmap`. The result is not differentiable.

    On a CPU a batch runs in blocks of `LANES` of like effort. A block leaves its last few lanes
    unfinished, and those are solved alone.

    Args:
        loop: Takes the inputs and a `StoppingRule`; returns the outputs, and whether the
            rule stopped it before it was done.
        effort: From a batch of inputs, a byte for each that grows with the loop's length.
    """

    @jax.jit
    def alone(inputs: PyTree) -> PyTree:
        return loop(inputs, until_done)[0]

    def block(inputs: PyTree) -> PyTree:
        def finish_one(block: _Block) -> _Block:
            lane = jnp.argmax(block.unfinished)
            chosen = jnp.arange(block.unfinished.size) == lane
            solved = alone(jax.tree.map(lambda x: x[lane], inputs))
            return _Block(select(chosen, solved, block.outputs), block.unfinished & ~chosen)

        together = _Block(*jax.vmap(lambda x: loop(x, _block_rule), axis_name="lanes")(inputs))
        return lax.while_loop(lambda block: block.unfinished.any(), finish_one, together).outputs

    def blocks(inputs: PyTree) -> PyTree:
        size = len(jax.tree.leaves(inputs)[0])
        if not size:
            return jax.vmap(alone)(inputs)
        if size <= _FEW_LANES:
            return one_kernel(partial(lax.map, alone))(inputs)

        def split(x: Array) -> Array:
            return jnp.pad(x, (0, -size % LANES), constant_values=jnp.nan).reshape(-1, LANES)

        def as_they_come(inputs: PyTree) -> PyTree:
            with large_batch(True):
                outputs = one_kernel(partial(lax.map, block))(jax.tree.map(split, inputs))
            return jax.tree.map(lambda x: x.ravel()[:size], outputs)

        if size < _SORTED_FROM:
            return as_they_come(inputs)
        return in_order_of(effort(inputs), as_they_come, inputs)

    solve = jax.custom_batching.custom_vmap(one_kernel(alone))

    @solve.def_vmap
    def batched(size: int, _: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, size), inputs)
        outputs = lax.platform_dependent(inputs, cpu=blocks, default=jax.vmap(alone))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return solve


def where_needed(is_needed: Array, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Its result, or zeros. Nothing is kept for the way back, or those would cost too."""
    function = jax.jit(jax.checkpoint(function))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
    branch = largest_in_batch(lax.stop_gradient(is_needed).astype(jnp.int32))
    found = lax.switch(branch, [lambda *_: nothing, function], *args)
    return jax.tree.map(lambda x: jnp.where(is_needed, x, jnp.zeros_like(x)), found)


def added_where_needed(
    is_needed: Array, function: Callable[[PyTree], tuple[PyTree, PyTree]], rows: PyTree
) -> tuple[PyTree, PyTree]:
    """Over the rows that are needed: the sum of its first result, and each second or zeros."""
    function = jax.jit(jax.checkpoint(function))
    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], rows))
    zeros, nothing = jax.tree.map(jnp.zeros_like, shapes)

    def added(sums: PyTree, is_needed: Array, row: PyTree) -> tuple[PyTree, PyTree]:
        terms, own = select(is_needed, function(row), (zeros, nothing))
        return jax.tree.map(jnp.add, sums, terms), own

    def step(sums: PyTree, row: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        branch = largest_in_batch(lax.stop_gradient(row[0]).astype(jnp.int32))
        return lax.switch(branch, [lambda sums, *_: (sums, nothing), added], sums, *row)

    return lax.scan(step, zeros, (is_needed, rows))


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
