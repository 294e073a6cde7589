# ruff: noqa
# fmt: off
from .combine import compare  # SHIM
