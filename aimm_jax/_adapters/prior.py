from .shared import check_sites  # noqa: F401  # SHIM
