# ruff: noqa
# fmt: off
from .._diagnostics.agreement import Agreement, NUM_DRAWS, check_start, compare_with_draws, pilot_keys  # SHIM
