"""Setting JAX up for a command, and printing what it found."""

import json
import math
from typing import Any


def start_jax() -> None:
    """Turn on float64, and keep compiled code between runs unless told where already."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("mfjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def print_json(document: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(document), indent=2))


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
