# ruff: noqa
# fmt: off
from .host import Allowance, HostState as Ledger  # SHIM
