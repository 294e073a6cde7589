# ruff: noqa
# fmt: off
from .._diagnostics.rounding import Exact  # SHIM
