"""All that rests on behaviour of XLA's CPU backend which is not documented.

It only makes programs quicker, or keeps them from hanging. If a release of JAX breaks any of
the former, set the environment variable `MFJAX_XLA_TUNING=0` before importing mfjax: results
are then the same to rounding, and slower.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from mfjax.core.runtime.jaxprs import equations
from mfjax.core.runtime.tracing import PyTree

TUNING = os.environ.get("MFJAX_XLA_TUNING", "1").strip().lower() not in ("0", "false", "off", "no")

BATCHED_FACTORISATION = threading.Lock()
"""Hold this on a CPU while a program runs that factors a batch of matrices.

jaxlib spreads such a batch over XLA's threads, and blocks one of them to wait for the others.
With as many batches at once as there are cores, all wait for ever.
"""

large_batch: Any = jax.make_user_context(False)
"""Trace under `large_batch(True)` for our `exp` and `log`, which vectorise, but are long."""

# From 4,096 entries XLA hands a reduction of floats to a library, which one routine cannot call.
_LARGE_REDUCTION = 1024

# The primitives that one routine is known to hold.
_FUSIBLE = set(
    """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt lt_to max min mul ne neg not or pow reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape scan select_n shift_left shift_right_arithmetic sign slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
    call_hi_primitive eval_jaxpr pad psum pvary remat2 shift_right_logical complex conj imag real
    """.split()  # noqa: SIM905
)


def compiler_options(device: Any) -> Any:
    """Ask for the widest vectors that a CPU has; XLA stops at 256 bits by default."""
    return {"xla_cpu_prefer_vector_width": 512} if TUNING and device.platform == "cpu" else None


@functools.cache
def quick_compilation() -> Any:
    """Options with which a CPU compiles in a quarter less time, and runs a little slower."""
    options: Any = {"xla_cpu_use_fusion_emitters": False}
    if not TUNING or jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # JAX 0.12 has only the newer emitters
        return None
    return options


def computed_once(value: Array, nonzero: Array) -> Array:
    """`value`, made to look too costly for XLA to repeat in every loop that uses it."""
    return value * nonzero / nonzero


def one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Have XLA compile a function, loops and all, into one CPU routine.

    The runtime otherwise schedules each fused operation as a task, which takes longer than a
    small operation does. XLA makes such routines itself of the smallest loops, and marks them
    with these attributes. A function that is not plain arithmetic is left as it is.
    """
    function = jax.jit(function)
    if not TUNING:
        return function

    @jax.jit
    def using_all(*args: PyTree) -> tuple[Array, PyTree]:
        total = sum(jnp.ravel(x)[0].astype(jnp.float32) for x in jax.tree.leaves(args))
        return jnp.cos(total) > 2, function(*args)

    def marked(*args: PyTree) -> tuple[Array, PyTree]:
        if not all(map(_is_fusible, equations(using_all.trace(*args).jaxpr))):
            return using_all(*args)
        return set_xla_metadata(using_all(*args), xla_cpu_small_call="true", inlineable="false")

    def unmarked(*args: PyTree) -> tuple[Array, PyTree]:
        return jnp.array(False), function(*args)

    def kernel(*args: PyTree) -> PyTree:
        # XLA aborts if such a routine ignores an argument, or if its only result is an array so
        # large that threads would share it. One more result, which is kept in use, prevents both.
        never, outputs = lax.platform_dependent(*args, cpu=marked, default=unmarked)
        return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), outputs)

    return kernel


def materialised(array: Array) -> Array:
    """Return an array of floats that XLA writes to memory, and does not fuse into what reads it."""
    return -one_kernel(jnp.negative)(array)


def batchable_kernel(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`one_kernel` for a function that may be vmapped later, when its arrays are larger."""
    kernel = jax.custom_batching.custom_vmap(one_kernel(function))

    @kernel.def_vmap
    def batched(size: int, in_batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, in_batched[0])
        outputs = batchable_kernel(jax.vmap(function, (axes,), axis_size=size))(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return kernel


def read_at(array: Array, index: Array) -> Array:
    """`array[index]` for `one_kernel`, with no test for a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def written_at(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, without the scatter that `one_kernel` cannot hold."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _is_fusible(equation: Any) -> bool:
    if equation.primitive.name.startswith("reduce_"):
        operand, result = equation.invars[0].aval, equation.outvars[0].aval
        is_large = operand.size >= _LARGE_REDUCTION and operand.size > result.size
        if is_large and jnp.issubdtype(operand.dtype, jnp.floating):
            return False
    return equation.primitive.name in _FUSIBLE
