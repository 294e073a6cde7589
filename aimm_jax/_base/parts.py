# ruff: noqa
from .programs import in_parts, joined  # SHIM
