"""Differentiable mean-field models of server farms whose servers fail and get repaired."""

import lazy_loader

__version__ = "0.3.0"

# The names are listed in __init__.pyi and load on first use, so `mfjax --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
