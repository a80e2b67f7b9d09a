import os
import tempfile
from importlib.metadata import version

from hypothesis import HealthCheck, settings

import ctmc  # noqa: F401  (turns on float64 before any test makes an array)

# Compiling takes most of the time, so workers and subprocesses share what one run has compiled.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="ctmc-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
# These halve that time. Later versions of JAX compile faster, and no longer know the second.
_flags = "--xla_backend_optimization_level=1"
_flags += " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", _flags)

# Seeded, and without deadlines: the first example of a test pays for compilation.
settings.register_profile(
    "ctmc",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("ctmc")
