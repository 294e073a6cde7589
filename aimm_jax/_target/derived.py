# ruff: noqa
# fmt: off
from .host import BLANK, Derived, require_alike  # SHIM
