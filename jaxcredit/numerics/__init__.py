"""Quadrature, the regime ODE, count laws, roots and random events. No finance."""

import jax

# A GPU would otherwise round the factors of a float32 matrix product to three digits.
if not jax.config.read("jax_enable_x64") and jax.config.values["jax_default_matmul_precision"] is None:
    jax.config.update("jax_default_matmul_precision", "highest")
