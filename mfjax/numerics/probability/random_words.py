"""Random words by counter, in arithmetic that one CPU routine can hold and vectorise.

It needs JAX's 64-bit types. JAX's own generators would take longer than the steps that use them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))


def random_word(seed: Array, number: Array) -> Array:
    """The upper 32 bits of an output of SplitMix64 (Steele, Lea and Flood, 2014), from 0 on."""
    z = seed + (number + 1) * _GAMMA
    for shift, factor in _MIXERS:
        z = (z ^ z >> shift) * factor
    return ((z ^ z >> 31) >> 32).astype(jnp.uint32)


def below(word: Array, size: Array) -> Array:
    """A whole number from 0 to `size` - 1."""
    return (word.astype(jnp.uint64) * size >> 32).astype(jnp.uint32)
