# ruff: noqa
# fmt: off
from .._diagnostics.rounding import read_exact  # SHIM
from .density import read_map, read_target  # SHIM
