from .models import numpyro_kernel  # noqa: F401  # SHIM
