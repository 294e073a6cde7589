# ruff: noqa
# fmt: off
from .combine import merge  # SHIM
