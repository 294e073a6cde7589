# ruff: noqa
from .progress import Pace  # SHIM
