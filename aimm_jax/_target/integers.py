# ruff: noqa
# fmt: off
from .density import require_room, wide_values  # SHIM
