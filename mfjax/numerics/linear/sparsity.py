"""Finding which entries of a Jacobian can be nonzero, by reading the program that applies it.

The program dx -> J dx is linear, so it is made of few kinds of operation. This module follows it,
and notes for every entry of every array which unknowns that entry reads. No parameter's value is
used, so the pattern holds for all values and for both sides of any `jnp.where`.

If all levels of a model read one sum, such as the mean queue, every entry of J is nonzero. So a
wide sum becomes an *auxiliary* unknown, with one more equation that defines it. So does each entry
of a running sum. The *extended* matrix that results is larger than J, but sparse again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mfjax.core.runtime.jaxprs import ELEMENTWISE, evaluate, interpret

_MOST_ENTRIES_OF_A_SUM = 8  # a larger array, such as a sum over classes, belongs in the band
_FEW_TERMS = 8  # a sum or a running sum of so few is left as it is
_MOST_SUMS = 64
_MOST_UNKNOWNS = 32  # times the size of the state: room for running sums
_MOST_NONZEROS = 2**25  # in the pattern of one array


class Auxiliary(NamedTuple):
    """An array of the program whose entries are unknowns too.

    Attributes:
        result: The number of its equation, in the order in which `interpret` meets them, and its
            place among the results of that.
        is_running: Whether it is a running sum, so that each entry is defined by the one before.
    """

    result: tuple[int, int]
    size: int
    is_running: bool


class Sparsity(NamedTuple):
    """The pattern of the extended matrix. Its unknowns are the state and then the auxiliaries."""

    pattern: sparse.csr_array
    auxiliaries: tuple[Auxiliary, ...]


class _TooDenseError(Exception):
    """The pattern is not worth finding."""


def find_sparsity(program: Any) -> Sparsity | None:
    """Analyse a jaxpr whose last input is dx and whose output is J dx. None means dense."""
    *others, change = program.in_avals
    analysis = _Analysis(change.size)
    inputs = [*(_Array(x.shape) for x in others), analysis.new_unknowns(change.shape)]
    try:
        (output,) = interpret(program, inputs, analysis.apply, _Array.from_constant)
    except _TooDenseError:
        return None
    return analysis.without_unread_auxiliaries(output)


def apply_extended(
    program: Any, auxiliaries: Sequence[Auxiliary], inputs: list, vector: Array
) -> Array:
    """Multiply a vector by the extended matrix. `inputs` are all of the program's but dx."""
    ends = np.cumsum([program.in_avals[-1].size, *(auxiliary.size for auxiliary in auxiliaries)])
    change, *values = jnp.split(vector, ends[:-1])
    unknown_at = {
        auxiliary.result: (auxiliary, x) for auxiliary, x in zip(auxiliaries, values, strict=True)
    }
    definitions, numbers = [], iter(range(2**62))

    def apply(equation: Any, operands: list) -> list:
        number, results = next(numbers), evaluate(equation, operands)
        for place, result in enumerate(results):
            if (number, place) not in unknown_at:
                continue
            auxiliary, unknown = unknown_at[number, place]
            unknown = unknown.reshape(result.shape)
            if auxiliary.is_running:
                result = operands[0] + _previous(unknown, equation.params, jnp)
            definitions.append((result - unknown).ravel())
            results[place] = unknown
        return results

    (output,) = interpret(program, [*inputs, change], apply)
    return jnp.concat([output, *definitions])


def _previous(sums: Any, options: dict, library: Any) -> Any:
    """Return, for each entry of a running sum, the entry before it; 0 for the first."""
    sums = library.moveaxis(sums, options["axis"], 0)
    zero = library.zeros_like(sums[:1])
    parts = (sums[1:], zero) if options["reverse"] else (zero, sums[:-1])
    return library.moveaxis(library.concatenate(parts), 0, options["axis"])


class _Array:
    """What is known about one array of the program.

    Attributes:
        reads: A row of unknowns for each entry; None if the array does not depend on dx.
        source: The equation that gave it, the operands of that, and its place among the results.
    """

    def __init__(self, shape: tuple, reads: Any = None, source: Any = None) -> None:
        self.shape, self.size, self.reads, self.source = shape, math.prod(shape), reads, source
        self.is_constant = source is not None and all(x.is_constant for x in source[1])

    @classmethod
    def from_constant(cls, constant: Any) -> "_Array":
        array = cls(np.shape(constant))
        is_random_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        if not (is_random_key or isinstance(constant, jax.core.Tracer)):
            array.is_constant, array.value = True, np.asarray(constant)
        return array

    @functools.cached_property
    def value(self) -> np.ndarray:
        """The entries of a constant. Few are ever needed, since most would take a compilation."""
        equation, operands, place = self.source
        if equation.primitive.name in _MOVED_BY_NUMPY:
            return _moved(equation, [x.value for x in operands])[place]

        @functools.cache
        def traced(array: _Array) -> Any:
            if array.source is None:
                return array.value
            equation, operands, place = array.source
            return evaluate(equation, [traced(x) for x in operands])[place]

        return _computed_now(lambda: traced(self))

    @functools.cached_property
    def may_be_nonzero(self) -> np.ndarray:
        """For an array that does not depend on dx, as a generator matrix that is built of rates."""
        if self.is_constant:
            return self.value != 0
        known: Any = True
        if self.source is not None:
            equation, operands, place = self.source
            name = equation.primitive.name
            if name in ("mul", "div", "neg", "convert_element_type"):
                factors = operands if name == "mul" else operands[:1]
                known = functools.reduce(np.logical_and, (x.may_be_nonzero for x in factors))
            elif name in ("add", "sub"):
                known = operands[0].may_be_nonzero | operands[1].may_be_nonzero
            elif name == "select_n":
                cases = zip(_may_choose(operands), operands[1:], strict=True)
                known = functools.reduce(np.logical_or, (c & x.may_be_nonzero for c, x in cases))
            elif name in _MOVED_BY_NUMPY:
                known = _moved(equation, [x.may_be_nonzero for x in operands])[place]
        return np.broadcast_to(known, self.shape)

    def numbers(self) -> np.ndarray:
        """Number the entries from 1, so that 0 can stand for none."""
        return np.arange(1, self.size + 1).reshape(self.shape)


class _Analysis:
    """Follows the program, and collects the auxiliaries with the rows of their definitions."""

    def __init__(self, size: int) -> None:
        self.size, self.capacity = size, _MOST_UNKNOWNS * size + _MOST_SUMS
        self.unknowns, self.equations = 0, 0
        self.definitions: dict[Auxiliary, sparse.csr_array] = {}

    def new_unknowns(self, shape: tuple) -> _Array:
        count = math.prod(shape)
        if self.unknowns + count > self.capacity:
            raise _TooDenseError
        reads = sparse.eye_array(count, self.capacity, k=self.unknowns, dtype=bool, format="csr")
        self.unknowns += count
        return _Array(shape, reads)

    def apply(self, equation: Any, operands: list[_Array]) -> list[_Array]:
        number, shapes = self.equations, [variable.aval.shape for variable in equation.outvars]
        self.equations += 1
        if all(x.reads is None for x in operands):
            return [_Array(x, source=(equation, operands, i)) for i, x in enumerate(shapes)]
        if equation.primitive.name == "cumsum" and shapes[0][equation.params["axis"]] > _FEW_TERMS:
            return [self._running_sum((number, 0), equation.params, operands[0])]

        results = []
        for place, reads in enumerate(_reads_of_results(equation, operands)):
            array = _Array(shapes[place], reads)
            results.append(
                self._wide_sum((number, place), array) if self._is_wide_sum(array) else array
            )
        return results

    def _is_wide_sum(self, array: _Array) -> bool:
        """Tell whether an array is small, and reads more unknowns than a few levels hold.

        A state has more levels than entries in each, so a level holds under the root of its size.
        """
        if array.reads is None or not 0 < array.size <= _MOST_ENTRIES_OF_A_SUM:
            return False
        reads_many = np.diff(array.reads.indptr).max() > max(_FEW_TERMS, 2 * math.sqrt(self.size))
        so_far = sum(auxiliary.size for auxiliary in self.definitions if not auxiliary.is_running)
        return reads_many and so_far + array.size <= _MOST_SUMS

    def _wide_sum(self, result: tuple[int, int], array: _Array) -> _Array:
        unknowns = self.new_unknowns(array.shape)
        self.definitions[Auxiliary(result, array.size, False)] = array.reads + unknowns.reads
        return unknowns

    def _running_sum(self, result: tuple[int, int], options: dict, terms: _Array) -> _Array:
        sums = self.new_unknowns(terms.shape)
        previous = _taken(sums, _previous(sums.numbers(), options, np))
        self.definitions[Auxiliary(result, sums.size, True)] = terms.reads + previous + sums.reads
        return sums

    def without_unread_auxiliaries(self, output: _Array) -> Sparsity:
        """Assemble the pattern. A program may compute auxiliaries that its output never uses."""
        rows = [output.reads]
        if output.reads is None:
            rows = [sparse.csr_array((self.size, self.capacity), dtype=bool)]
        is_kept = np.arange(self.capacity) < self.size
        is_read, end, auxiliaries = np.zeros(self.capacity, bool), self.unknowns, list[Auxiliary]()
        is_read[rows[0].indices] = True
        for auxiliary, definition in reversed(self.definitions.items()):
            columns, end = slice(end - auxiliary.size, end), end - auxiliary.size
            if is_read[columns].any():
                is_kept[columns] = is_read[definition.indices] = True
                auxiliaries.insert(0, auxiliary)
                rows.insert(1, definition)
        pattern = sparse.vstack(rows, format="csr")[:, np.flatnonzero(is_kept)]
        return Sparsity(sparse.csr_array(pattern), tuple(auxiliaries))


def _reads_of_results(equation: Any, operands: list[_Array]) -> list[Any]:
    """Return what each result of a linear operation reads. One with no rule may read everything."""
    name, varying = equation.primitive.name, [x for x in operands if x.reads is not None]
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    has_fixed_indices = all(x.is_constant for x in _indices_among(equation, operands))
    if name in ELEMENTWISE:
        return [_elementwise(name, operands, shape)]
    if name in _MOVES and has_fixed_indices:
        return _movement(equation, operands)
    if name == "reduce_sum":
        targets = np.expand_dims(_Array(shape).numbers(), tuple(equation.params["axes"]))
        return [_added_into(targets, operands[0].numbers(), operands[0], shape)]
    if name == "dot_general" and len(varying) == 1:
        return [_product(equation, operands[0], operands[1], shape)]
    if name in ("scatter-add", "scatter_add") and has_fixed_indices:
        return [_scattered_sum(equation, *operands)]
    if name in ("conv_general_dilated", "cumsum") and len(varying) == 1:
        return [_probed(equation, operands, varying[0])]
    if name == "while":  # the rows of an auxiliary need reverse mode, which such a loop lacks
        raise _TooDenseError

    everything = _union([_added_into(1, x.numbers(), x, ()) for x in varying])
    one_entry = _Array((), everything)
    return [
        _taken(one_entry, np.ones(x.aval.shape, int))
        if jnp.issubdtype(x.aval.dtype, jnp.inexact)
        else None
        for x in equation.outvars
    ]


def _elementwise(name: str, operands: list[_Array], shape: tuple) -> Any:
    masks: list[Any] = [True] * len(operands)
    if name == "select_n":
        masks = [False, *_may_choose(operands)]
    elif name == "mul":
        masks = [other.reads is not None or other.may_be_nonzero for other in operands[::-1]]

    def reads(operand: _Array, mask: Any) -> Any:
        if operand.shape == shape and np.all(mask):
            return operand.reads
        return _taken(operand, np.broadcast_to(operand.numbers() * mask, shape))

    pairs = zip(operands, masks, strict=True)
    return _union([reads(x, mask) for x, mask in pairs if x.reads is not None])


def _may_choose(operands: list[_Array]) -> list[Any]:
    """Tell, for each case of a `select_n`, where it may be the one that is chosen."""
    which, *cases = operands
    return [which.value == i if which.is_constant else True for i in range(len(cases))]


def _movement(equation: Any, operands: list[_Array]) -> list[Any]:
    """Find where entries go, by moving their numbers in the same way."""
    indices, arguments, parts, count = _indices_among(equation, operands), [], [], 0
    for operand in operands:
        if any(operand is x for x in indices):
            arguments.append(operand.value)
        elif operand.reads is None:
            arguments.append(np.zeros(operand.shape, int))
        else:
            arguments.append(count + operand.numbers())
            parts.append(operand.reads)
            count += operand.size
    stacked = _Array((count,), sparse.vstack(parts, format="csr") if parts[1:] else parts[0])
    return [_taken(stacked, numbers) for numbers in _moved(equation, arguments)]


def _product(equation: Any, left: _Array, right: _Array, shape: tuple) -> Any:
    summed, shared = equation.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """Turn it into [shared, others, summed]."""
        others = [i for i in range(array.ndim) if i not in (*summed[side], *shared[side])]
        groups = shared[side], others, summed[side]
        sizes = [math.prod(array.shape[i] for i in axes) for axes in groups]
        return array.transpose([i for axes in groups for i in axes]).reshape(sizes)

    side = int(left.reads is None)
    varying, matrix = (right, left) if side else (left, right)
    sources, nonzero = arranged(varying.numbers(), side), arranged(matrix.may_be_nonzero, 1 - side)
    if np.count_nonzero(nonzero) * sources.shape[1] > _MOST_NONZEROS:
        raise _TooDenseError
    # The result is [shared, the left's others, the right's others].
    results = _Array(shape).numbers()
    if side:
        targets = results.reshape(len(sources), nonzero.shape[1], sources.shape[1])
    else:
        targets = results.reshape(len(sources), sources.shape[1], nonzero.shape[1]).swapaxes(1, 2)
    batch, row, term = np.nonzero(nonzero)
    return _added_into(targets[batch, row], sources[batch, :, term], varying, shape)


def _scattered_sum(equation: Any, whole: _Array, indices: _Array, updates: _Array) -> Any:
    if updates.reads is None:
        return whole.reads
    dtype, where = equation.outvars[0].aval.dtype, indices.value

    def add(terms: Array) -> Array:
        return evaluate(equation, [jnp.zeros(whole.shape, dtype), where, terms])[0]

    def targets() -> Array:
        """The transpose fetches, for each update, the number of the entry that it is added to."""
        transposed = jax.linear_transpose(add, jnp.zeros(updates.shape, dtype))
        return transposed(whole.numbers().astype(dtype))[0]

    added = _added_into(_computed_now(targets).astype(int), updates.numbers(), updates, whole.shape)
    return added if whole.reads is None else added + whole.reads


def _probed(equation: Any, operands: list[_Array], varying: _Array) -> Any:
    """Apply an operation that only multiplies and adds to each unit vector in turn."""
    result = equation.outvars[0].aval
    if varying.size * result.size > _MOST_NONZEROS:
        raise _TooDenseError
    others = [None if x is varying else x.may_be_nonzero.astype(result.dtype) for x in operands]

    def image(unit: Array) -> Array:
        arguments = [unit.reshape(varying.shape) if x is None else x for x in others]
        return evaluate(equation, arguments)[0].ravel() != 0

    images = _computed_now(lambda: jax.vmap(image)(jnp.eye(varying.size, dtype=result.dtype)))
    sources, targets = np.nonzero(images)
    return _added_into(targets + 1, sources + 1, varying, result.shape)


def _added_into(targets: Any, sources: np.ndarray, operand: _Array, shape: tuple) -> Any:
    """Return what a result reads, if each numbered source is added to its numbered target."""
    targets, sources = (x.ravel() for x in np.broadcast_arrays(targets, sources))
    is_real = (targets > 0) & (sources > 0)
    targets, sources = targets[is_real] - 1, sources[is_real] - 1
    if np.diff(operand.reads.indptr)[sources].sum() > _MOST_NONZEROS:
        raise _TooDenseError
    links = np.ones(len(sources), bool), (targets, sources)
    return sparse.csr_array(links, shape=(math.prod(shape), operand.size)) @ operand.reads


def _taken(operand: _Array, sources: np.ndarray) -> Any:
    """Return what a result reads, if each of its entries is the numbered entry of an operand."""
    sources = sources.ravel()
    is_real, ends = sources > 0, np.zeros(len(sources) + 1, np.int64)
    if np.diff(operand.reads.indptr)[sources[is_real] - 1].sum() > _MOST_NONZEROS:
        raise _TooDenseError
    rows = operand.reads[sources[is_real] - 1]
    ends[1:][is_real] = np.diff(rows.indptr)  # the other entries get empty rows
    return sparse.csr_array((rows.data, rows.indices, ends.cumsum()), (len(sources), rows.shape[1]))


def _union(patterns: list[Any]) -> Any:
    return sum(patterns[1:], patterns[0])


def _computed_now(function: Callable[[], Any]) -> Any:
    """Return NumPy arrays, even while something else is being traced."""
    with jax.core.eval_context():
        return jax.device_get(jax.jit(function)())


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    new_axes = tuple(i for i in range(len(shape)) if i not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, new_sizes: tuple, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + (1 + between) * np.arange(x.shape[axis])
        length = (places[-1] + 1 if len(places) else before) + after
        is_inside = (places >= 0) & (places < length)  # negative padding cuts entries off
        moved = np.moveaxis(x, axis, 0)
        padded = np.full((length, *moved.shape[1:]), filler, x.dtype)
        padded[places[is_inside]] = moved[is_inside]
        x = np.moveaxis(padded, 0, axis)
    return x


# Operations that only move entries. JAX would compile each one, so NumPy does the common ones.
_MOVED_BY_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
_MOVES = {*_MOVED_BY_NUMPY, "gather", "scatter", "dynamic_slice", "dynamic_update_slice"}


def _indices_among(equation: Any, operands: list[_Array]) -> list[_Array]:
    pairs = zip(operands, equation.invars, strict=True)
    return [x for x, variable in pairs if jnp.issubdtype(variable.aval.dtype, jnp.integer)]


def _moved(equation: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    """Apply an operation that only moves entries to arrays of any type, and list its results."""
    if equation.primitive.name in _MOVED_BY_NUMPY:
        results = _MOVED_BY_NUMPY[equation.primitive.name](*arguments, **equation.params)
        return [np.asarray(x) for x in (results if isinstance(results, list) else [results])]
    typed = [x.astype(v.aval.dtype) for x, v in zip(arguments, equation.invars, strict=True)]
    # A gather fills in NaN where an index is out of bounds.
    return [np.nan_to_num(x).astype(int) for x in _computed_now(lambda: evaluate(equation, typed))]
