# ruff: noqa
# fmt: off
from .columns import at_each_draw  # SHIM
