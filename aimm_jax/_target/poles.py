# ruff: noqa
# fmt: off
from .._diagnostics.inspection import excuse_overflow  # SHIM
