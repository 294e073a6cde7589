# ruff: noqa
# fmt: off
from .._diagnostics.inspection import Findings, contradicts_gradient, doubts_gradient, stray_line  # SHIM
