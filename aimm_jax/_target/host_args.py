# ruff: noqa
# fmt: off
from .host import HostArgs  # SHIM
