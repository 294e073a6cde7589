# ruff: noqa
from .schedulers import signature  # SHIM
