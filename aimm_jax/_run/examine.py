# ruff: noqa
# fmt: off
from .._diagnostics.inspection import cost, examine, nothing_found  # SHIM
