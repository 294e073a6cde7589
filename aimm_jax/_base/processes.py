# ruff: noqa
from .devices import Team, everywhere, fetch  # SHIM
