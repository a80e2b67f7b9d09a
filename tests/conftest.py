from hypothesis import HealthCheck, settings

import ctmc  # noqa: F401  (turns on float64 before any test makes an array)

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
