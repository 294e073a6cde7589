# ruff: noqa
# fmt: off
from .target import Counters, NUM_OUTSIDE  # SHIM
