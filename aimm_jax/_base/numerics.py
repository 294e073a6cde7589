# ruff: noqa
from .arrays import bisect, count, count_below, finite, log_chi_square  # SHIM
from .arrays import pick, resample, select, share, sort  # SHIM
