# ruff: noqa
from .._base.devices import refuse_float64_on_tpu  # SHIM
