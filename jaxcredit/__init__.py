"""Credit derivatives under correlated defaults: exact, batched and differentiable, in JAX.

Importing the package turns on JAX's float64, unless the environment variable JAX_ENABLE_X64 turns it
off. The public names load on first use, so that the command line starts without JAX.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
