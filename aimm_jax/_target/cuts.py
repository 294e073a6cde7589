# ruff: noqa
# fmt: off
from .target import move_cuts, with_cut  # SHIM
