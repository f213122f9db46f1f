"""The two devices that these tests compare."""

import jax
import pytest

CPU = jax.devices("cpu")[0]

# The last GPU; or without one, a second virtual CPU device that stands in for it.
ACCELERATOR = jax.devices()[-1]

needs_accelerator = pytest.mark.skipif(
    ACCELERATOR == CPU,
    reason="There is no GPU. Set JAX_NUM_CPU_DEVICES=2 to run against a virtual device.",
)
