# ruff: noqa
from .devices import place, put  # SHIM
