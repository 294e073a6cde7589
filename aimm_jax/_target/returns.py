# ruff: noqa
# fmt: off
from .density import read_aux, read_value, split_return  # SHIM
