# ruff: noqa
from .schedulers import trace  # SHIM
