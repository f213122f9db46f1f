"""Running one program for many points at once, with the points on the last axis of every array.

The points that run side by side are *lanes*. `jax.vmap` gives the same results as this module, to
rounding, but a CPU runs them several times slower, for four reasons:

- It puts the points on the first axis, so that the processor's vectors run along a short state.
- XLA calls the C library for each power and logarithm in float64, one number at a time.
- It takes every branch of a condition, although no point may need some of them.
- A loop runs for the whole batch until the slowest point is done.

So `in_lanes` traces a function for one point, and runs that program again, equation by equation,
on blocks of points. An equation for which there is no rule here is left to `jax.vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime import xla
from mfjax.core.runtime.jaxprs import ELEMENTWISE, evaluate, interpret
from mfjax.core.runtime.tracing import PyTree
from mfjax.numerics.special.elementary import vectorised_exp, vectorised_log, vectorised_power

_MOST_LANES = 256
_ENTRIES_IN_A_BLOCK = 2048  # of the state, so that a block's arrays stay in the processor's cache

_MOST_TERMS = 32  # of a product of matrices that is written out, and not left to a library

_VECTORISED = {"pow": vectorised_power, "log": vectorised_log, "exp": vectorised_exp}

# jaxlib can hang if several threads factor batches of matrices, so these go one lane at a time.
_FACTORISATIONS = {"lu", "triangular_solve", "svd", "eigh", "qr", "cholesky"}

# With these, equinox asks whether anything holds in a batch. The answer is the same for all lanes.
_OVER_THE_BATCH: dict[str, Callable] = {
    "unvmap_any": jnp.any,
    "unvmap_all": jnp.all,
    "unvmap_max": jnp.max,
}

_LARGE_CONCATENATION = 256  # entries in each lane, from which it is worth a pass over memory
_SHORT_STEPS = "short_steps"  # the scope by which such a scan is known again

_is_tracing_one_lane: Any = jax.make_user_context(False)


def lanes_for(size: int) -> int:
    """Return the number of points that a CPU is quickest to take at once, for a state's size."""
    lanes = np.clip(_ENTRIES_IN_A_BLOCK // size, 1, _MOST_LANES)
    return 2 ** int(np.log2(lanes))


def in_lanes(function: Callable[..., PyTree], size: int) -> Callable[..., PyTree]:
    """Make a function quick under `jax.vmap`. The result cannot be differentiated.

    Args:
        function: Of pytrees of arrays. It may close over traced values.
        size: The entries in the state of one point, from which the size of a block follows.
    """

    def call(*args: PyTree) -> PyTree:
        if _is_tracing_one_lane.value:  # an outer call takes care of the lanes
            return function(*args)
        with _is_tracing_one_lane(True):
            program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        @jax.custom_batching.custom_vmap
        def run(constants: list[Array], leaves: list[Array]) -> list[Array]:
            return jax.core.eval_jaxpr(program.jaxpr, constants, *leaves)

        @run.def_vmap
        def run_batch(points: int, is_batched: list, constants: list, leaves: list) -> tuple:
            inputs = list(map(_Value, constants + leaves, jax.tree.leaves(is_batched)))
            outputs = _in_blocks(program.jaxpr, inputs, jnp.ones(points, bool), size)
            return outputs, [True] * len(outputs)

        outputs = run(list(program.consts), jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def map_in_lanes(
    function: Callable[[PyTree], PyTree], rows: PyTree, count: Array, size: int
) -> PyTree:
    """Apply a function to the first `count` rows. Those after them cost next to nothing."""
    leaves = jax.tree.leaves(rows)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    with _is_tracing_one_lane(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    inputs = [*(_Value(x, False) for x in program.consts), *(_Value(x, True) for x in leaves)]
    outputs = _in_blocks(program.jaxpr, inputs, jnp.arange(len(leaves[0])) < count, size)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def scan_of_short_steps(step: Callable, first: PyTree, rows: PyTree, reverse: bool = False) -> Any:
    """Run a `lax.scan` that in lanes becomes `xla.one_kernel`.

    It is for steps that are less work than XLA's scheduling of their operations. The step must not
    close over an array: XLA can abort the process if a kernel has an input that it never reads.
    """
    with jax.named_scope(_SHORT_STEPS):
        return lax.scan(step, first, rows, reverse=reverse)


class _Value(NamedTuple):
    """An array of the program. If it varies from point to point, it has one more axis for them."""

    array: Any
    varies: bool


def _in_blocks(jaxpr: Any, inputs: list[_Value], is_wanted: Array, size: int) -> list[Array]:
    """Run a program on its constants and inputs. They and its outputs have the points first."""
    points = len(is_wanted)
    lanes = max(1, min(lanes_for(size), points) if jax.default_backend() == "cpu" else points)
    blocks = -(-points // lanes)

    def split(array: Array) -> Array:
        """Turn [point, ...] into [block, ..., lane]."""
        padding = [(0, blocks * lanes - points)] + [(0, 0)] * (array.ndim - 1)
        return jnp.moveaxis(jnp.pad(array, padding).reshape(blocks, lanes, *array.shape[1:]), 1, -1)

    def joined(array: Array) -> Array:
        array = jnp.moveaxis(array, -1, 1)
        return array.reshape(blocks * lanes, *array.shape[2:])[:points]

    def run_block(active: Array, varying: list[Array]) -> list[Array]:
        remaining, constants, runner = iter(varying), len(jaxpr.constvars), _Runner(active)
        values = [_Value(next(remaining), True) if x.varies else x for x in inputs]
        program = _WithConstants(jaxpr, values[:constants])
        return [runner.spread(output) for output in runner.run(program, values[constants:])]

    def skip_block(*_: Any) -> list[Array]:
        return [jnp.zeros((*x.aval.shape, lanes), x.aval.dtype) for x in jaxpr.outvars]

    by_block = split(is_wanted), [split(x.array) for x in inputs if x.varies]
    outputs = lax.map(lambda x: lax.cond(x[0].any(), run_block, skip_block, *x), by_block)
    return [joined(output) for output in outputs]


class _WithConstants(NamedTuple):
    """A jaxpr whose constants may vary, in the form that `interpret` takes."""

    jaxpr: Any
    consts: list[_Value]


class _Runner:
    """The rules by which each equation is applied to all lanes.

    Attributes:
        active: The lanes whose results will be used. No loop or branch runs for the others alone.
    """

    def __init__(self, active: Array) -> None:
        self.active, self.lanes = active, len(active)

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        def from_constant(constant: Any) -> _Value:
            return constant if isinstance(constant, _Value) else _Value(constant, False)

        return interpret(program, inputs, self.apply, from_constant)

    def spread(self, value: _Value) -> Array:
        """Return an array with an axis for the lanes, whether or not the value varies."""
        if value.varies:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), tuple(range(len(shape))))

    def apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, options = equation.primitive.name, equation.params
        if not any(operand.varies for operand in operands):
            return [_Value(x, False) for x in evaluate(equation, [x.array for x in operands])]
        if name == "while":
            return self._while(options, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "unvmap_any":  # by which equinox's loops go on, so idle lanes must not count
            return [_Value((operands[0].array & self.active).any(), False)]
        if name in _OVER_THE_BATCH:
            return [_Value(_OVER_THE_BATCH[name](operands[0].array), False)]
        return [_Value(result, True) for result in self._varying_results(equation, operands)]

    def _varying_results(self, equation: Any, operands: list[_Value]) -> list[Array]:
        name, options, first = equation.primitive.name, equation.params, operands[0].array
        shape = (*equation.outvars[0].aval.shape, self.lanes) if equation.outvars else ()

        if name == "cond":
            return self._cond(options, operands)
        if name == "only_where":
            operands = [_Value(self.spread(operands[0]) & self.active, True), *operands[1:]]
        if name == "custom_linear_solve":
            return self._linear_solve(options, operands)
        # These two are equinox's, and come with the loops of diffrax.
        if name == "maybe_set":
            examples = [x.aval for x in equation.invars]
            program = jax.make_jaxpr(functools.partial(equation.primitive.impl, **options))(
                *examples
            )
            return [self.spread(x) for x in self.run(program, operands)]
        if name == "select_if_vmap":
            which, yes, no = (self.spread(x) for x in operands)
            return [_select(which, yes, no)]
        if name in ELEMENTWISE:
            arrays = [jnp.broadcast_to(self.spread(x), shape) for x in operands]
            if xla.TUNING and name in _VECTORISED and all(x.dtype == np.float64 for x in arrays):
                return [_VECTORISED[name](*arrays)]
            return evaluate(equation, arrays)

        if name in ("reduce_and", "reduce_or") and first.dtype == bool:
            # XLA does not vectorise a reduction of booleans, nor what it fuses into that.
            exceptions = (first != (name == "reduce_and")).astype(float)
            has_exception = exceptions.max(tuple(options["axes"]), initial=0) > 0
            return [has_exception != (name == "reduce_and")]

        # For each of the next few, `jax.vmap` would move the lanes to the front.
        if name == "broadcast_in_dim":
            axes = (*options["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        if name == "reshape" and options["dimensions"] is None:
            return [lax.reshape(first, shape)]
        if name in ("concatenate", "stack"):
            (joined,) = evaluate(equation, [self.spread(x) for x in operands])
            # Fused into the loops that read it, it would make them branch at every entry.
            is_large = math.prod(shape[:-1]) >= _LARGE_CONCATENATION and joined.dtype.kind == "f"
            return [xla.materialised(joined) if is_large else joined]
        if name == "dynamic_slice" and not any(x.varies for x in operands[1:]):
            return [lax.dynamic_slice(first, _corner(operands[1:]), shape)]
        if name == "dynamic_update_slice" and not any(x.varies for x in operands[2:]):
            whole, part = self.spread(operands[0]), self.spread(operands[1])
            return [lax.dynamic_update_slice(whole, part, _corner(operands[2:]))]
        if name == "gather" and not operands[1].varies:
            return [_gather_whole_lanes(options, first, operands[1].array, len(shape) - 1)]
        if name.startswith("scatter") and not operands[1].varies:
            whole, updates = self.spread(operands[0]), self.spread(operands[2])
            return [_scatter_whole_lanes(equation, whole, operands[1].array, updates)]
        is_own_product = name == "dot_general" and all(x.varies for x in operands)
        if is_own_product and 0 < _summed_terms(equation) <= _MOST_TERMS and math.prod(shape):
            product = _short_product(options, first, operands[1].array)
            return [product.reshape(shape).astype(equation.outvars[0].aval.dtype)]

        if name in _FACTORISATIONS:
            apply = jax.custom_batching.sequential_vmap(lambda arrays: evaluate(equation, arrays))
        else:
            apply = functools.partial(evaluate, equation)  # type: ignore[assignment]
        in_axes = [-1 if x.varies else None for x in operands]
        return jax.vmap(apply, (in_axes,), out_axes=-1)([x.array for x in operands])

    def _carried(self, values: Sequence[_Value], varying: Sequence[bool]) -> list[Array]:
        """Return the arrays that a loop carries. Those that will vary have lanes from the start."""
        return [self.spread(x) if v else x.array for x, v in zip(values, varying, strict=True)]

    def _while(self, options: dict, operands: list[_Value]) -> list[_Value]:
        of_test, of_body, first = _parts_of_while(options, operands)
        varying, test_varies = _varying_in_while(options, [x.varies for x in operands])

        def test(carry: list[Array]) -> Array:
            inputs = [*of_test, *map(_Value, carry, varying)]
            (goes_on,) = self.run(options["cond_jaxpr"], inputs)
            return self.spread(goes_on) if test_varies else goes_on.array

        def step(runner: _Runner, carry: list[Array]) -> list[Array]:
            inputs = [*of_body, *map(_Value, carry, varying)]
            return self._carried(runner.run(options["body_jaxpr"], inputs), varying)

        def step_unfinished_lanes(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            # A loop that was under `vmap` already has a test for each entry of its leading axes.
            goes_on, carry = state
            stepped = step(_Runner(goes_on.reshape(-1, self.lanes).any(0)), carry)
            carry = [
                _select(jnp.expand_dims(goes_on, range(goes_on.ndim - 1, old.ndim - 1)), new, old)
                for new, old in zip(stepped, carry, strict=True)
            ]
            return goes_on & test(carry), carry

        carry = self._carried(first, varying)
        if test_varies:
            state = self.active & test(carry), carry
            _, carry = lax.while_loop(lambda state: state[0].any(), step_unfinished_lanes, state)
        else:
            carry = lax.while_loop(test, functools.partial(step, self), carry)
        return list(map(_Value, carry, varying))

    def _scan(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        options = equation.params
        varying = _varying_in_scan(options, [x.varies for x in operands])

        def scan(arrays: list[Array]) -> list[Array]:
            inputs = [
                _Value(x, operand.varies) for x, operand in zip(arrays, operands, strict=True)
            ]
            constants, first, rows = _parts_of_scan(options, inputs)

            def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
                entries = [_Value(x, whole.varies) for x, whole in zip(row, rows, strict=True)]
                values = [*constants, *map(_Value, carry, varying), *entries]
                outputs = self._carried(self.run(options["jaxpr"], values), varying)
                return outputs[: len(first)], outputs[len(first) :]

            carry, stacked = lax.scan(
                step,
                self._carried(first, varying[: len(first)]),
                [x.array for x in rows],
                length=options["length"],
                reverse=options["reverse"],
                unroll=options["unroll"],
            )
            return [*carry, *stacked]

        has_short_steps = str(equation.source_info.name_stack).endswith(_SHORT_STEPS)
        run = xla.batchable_kernel(scan) if has_short_steps else scan
        return list(map(_Value, run([x.array for x in operands]), varying))

    def _cond(self, options: dict, operands: list[_Value]) -> list[Array]:
        (index, *inputs), branches = operands, options["branches"]

        def run_branch(branch: Any, runner: _Runner) -> list[Array]:
            return [self.spread(output) for output in runner.run(branch, inputs)]

        if not index.varies:
            runs = [functools.partial(run_branch, branch, self) for branch in branches]
            return lax.switch(index.array, runs)

        def with_branch(branch: Any, takes_it: Array, so_far: list[Array]) -> list[Array]:
            outputs = run_branch(branch, _Runner(takes_it))
            return [_select(takes_it, new, old) for new, old in zip(outputs, so_far, strict=True)]

        results = [jnp.zeros((*x.shape, self.lanes), x.dtype) for x in branches[0].out_avals]
        for number, branch in enumerate(branches):
            takes_it = self.active & (index.array == number)
            run = functools.partial(with_branch, branch, takes_it)
            results = lax.cond(takes_it.any(), run, lambda so_far: so_far, results)
        return results

    def _linear_solve(self, options: dict, operands: list[_Value]) -> list[Array]:
        """Run its `solve`. The other three programs that it holds serve only for derivatives."""
        counts = options["const_lengths"]
        start = counts.matvec + counts.vecmat
        inputs = [*operands[start : start + counts.solve], *operands[sum(counts) :]]
        return [self.spread(x) for x in self.run(options["jaxprs"].solve, inputs)]


def _select(lanes: Array, yes: Array, no: Array) -> Array:
    return lax.select(jnp.broadcast_to(lanes, yes.shape), yes, no)


def _short_product(options: dict, left: Array, right: Array) -> Array:
    """Compute a `dot_general` as a sum of products, with the lanes last in all three arrays."""

    def arranged(array: Array, summed: Sequence[int], shared: Sequence[int]) -> Array:
        """Turn it into [summed, shared, others, lane]."""
        others = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *shared)]
        sizes = [math.prod(array.shape[i] for i in axes) for axes in (summed, shared, others)]
        return array.transpose(*summed, *shared, *others, -1).reshape(*sizes, -1)

    summed, shared = options["dimension_numbers"]
    left, right = map(arranged, (left, right), summed, shared)
    first, *others = (x[:, :, None] * y[:, None] for x, y in zip(left, right, strict=True))
    return sum(others, first)


def _summed_terms(equation: Any) -> int:
    """Count the terms in each entry of a `dot_general`."""
    (summed, _), _ = equation.params["dimension_numbers"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in summed)


def _scatter_whole_lanes(equation: Any, array: Array, indices: Array, updates: Array) -> Array:
    axes = equation.params["dimension_numbers"]
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, updates.ndim - 1))
    options = equation.params | {"dimension_numbers": axes}
    return equation.primitive.bind(array, indices, updates, **options)


def _corner(indices: list[_Value]) -> list[Any]:
    """Return the start of a slice that takes all lanes."""
    starts = [index.array for index in indices]
    return [*starts, np.zeros((), jnp.result_type(*starts) if starts else np.int32)]


def _gather_whole_lanes(options: dict, array: Array, indices: Array, last_axis: int) -> Array:
    axes = options["dimension_numbers"]
    return lax.gather(
        array,
        indices,
        axes._replace(offset_dims=(*axes.offset_dims, last_axis)),
        (*options["slice_sizes"], array.shape[-1]),
        mode=options["mode"],
        fill_value=options["fill_value"],
    )


# A loop's carry must keep its shape. So before a loop is run, these find which entries will vary.


def _varying_outputs(program: Any, inputs: Sequence[bool]) -> list[bool]:
    def apply(equation: Any, operands: list[bool]) -> list[bool]:
        name = equation.primitive.name
        if name == "while":
            return _varying_in_while(equation.params, operands)[0]
        if name == "scan":
            return _varying_in_scan(equation.params, operands)
        return [any(operands) and name not in _OVER_THE_BATCH] * len(equation.outvars)

    return interpret(program, inputs, apply, lambda _: False)


def _varying_in_while(options: dict, operands: list[bool]) -> tuple[list[bool], bool]:
    """Tell which entries of the carry vary, and whether the test does."""
    if not any(operands):
        return [False] * len(_parts_of_while(options, operands)[2]), False
    of_test, of_body, carry = _parts_of_while(options, operands)
    while True:
        (test_varies,) = _varying_outputs(options["cond_jaxpr"], [*of_test, *carry])
        test_varies |= options["cond_jaxpr"].out_avals[0].ndim > 0  # as `vmap` leaves a loop
        stepped = _varying_outputs(options["body_jaxpr"], [*of_body, *carry])
        # If lanes leave the loop at different steps, all that it carries varies.
        wider = [test_varies or old or new for old, new in zip(carry, stepped, strict=True)]
        if wider == carry:
            return carry, test_varies
        carry = wider


def _varying_in_scan(options: dict, operands: list[bool]) -> list[bool]:
    """Tell which entries of the carry vary, and then which of the stacked outputs."""
    constants, carry, rows = _parts_of_scan(options, operands)
    while True:
        outputs = _varying_outputs(options["jaxpr"], [*constants, *carry, *rows])
        wider = [old or new for old, new in zip(carry, outputs, strict=False)]
        if wider == carry:
            return [*carry, *outputs[len(carry) :]]
        carry = wider


def _parts_of_while(options: dict, operands: list) -> tuple[list, list, list]:
    """Split the operands into the constants of the test, those of the body, and the carry."""
    return _in_three(operands, options["cond_nconsts"], options["body_nconsts"])


def _parts_of_scan(options: dict, operands: list) -> tuple[list, list, list]:
    """Split the operands into the constants, the carry, and the arrays that are scanned."""
    if "num_consts" in options:
        return _in_three(operands, options["num_consts"], options["num_carry"])
    constants, carry, _ = options["ft_in"].unpack()  # as JAX 0.12 has them
    return _in_three(operands, len(list(constants)), len(list(carry)))


def _in_three(items: list, first: int, second: int) -> tuple[list, list, list]:
    return items[:first], items[first : first + second], items[first + second :]
