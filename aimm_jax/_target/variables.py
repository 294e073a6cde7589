# ruff: noqa
# fmt: off
from .model import keeping  # SHIM
