"""Tests run on two CPU devices, and fail on any implicit change of dtype or rank."""

import os

import jax

import jaxcredit

os.environ["JAXCREDIT_CACHE"] = ""
jaxcredit.use_devices("cpu:2")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
