"""Tests run on two CPU devices, and fail on any implicit change of dtype or rank."""

import gc
import os

import jax

import jaxcredit

os.environ["JAXCREDIT_CACHE"] = ""
if jax.__version_info__[:2] == (0, 10):
    # Compiling is most of the run, and each flag about halves it. Subprocesses use the defaults.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
gc.set_threshold(100_000)  # tracing makes millions of objects that live on
jaxcredit.use_devices("cpu:2")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
