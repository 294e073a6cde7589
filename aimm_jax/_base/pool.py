# ruff: noqa
from .jaxprs import may_wait, unsplit  # SHIM
