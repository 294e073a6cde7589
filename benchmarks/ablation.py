"""The default method with each special rule switched off: `python -m benchmarks.ablation`.

A rule whose row is no worse than the first, on the problems that it was made for, can be deleted.
"""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from . import verdicts

# The values of the constants at which a rule does nothing.
RULES: dict[str, dict[str, Any]] = {
    "none": {},
    "hops": {"FRESH_SHARE": 1 - 1e-9, "LONE_FRESH_SHARE": 1 - 1e-9},
    "exchanges": {"EXCHANGE_SHARE": 0.0},
    "images": {"SAME_HEIGHT": 0.0},
    "looks_inside": {"INSIDE_EVALUATIONS": (0, 0), "LATE_INSIDE_SHARE": 0.0},
    "tries": {"NUM_TRIES": 1},
    "easing": {"MOST_EASING": 1.0},
    "valleys": {"LEAST_VALLEY": -math.inf},
    "ruggedness": {"RUGGED": 0.0},
    "lbfgs": {"MOST_BFGS_DIMENSIONS": math.inf},
    "skipped_tempering": {"MOST_STRAY_MASS": 0.0},
    "leap": {"MOST_LEAP_PEAKS": 0},
    "restart": {"MOST_SURPLUS": math.inf},
    "skipped_refit": {"READY_ACCEPTANCE": 1.0},
    "waiting_to_heat": {"MOST_CORRELATION": math.inf},
    "crank_nicolson": {"MOST_LOCAL_SHARE": 0.0},
    "strides": {"STRIDE_SHARE": 0.0},
    "emphasis": {"EMPHASIS": 1e-9},
    "flattening": {"FLATTENING": 1.0},
    "least_weight": {"LEAST_FITTED_WEIGHT": 1e-12},
    "averaging": {"AVERAGE_AFTER": 10**6},
    "lone_walker": {"LONE_THRESHOLD": math.inf},
    "candidates": {"MOST_TRIES": 0, "MOST_URGENT_TRIES": 0},
    "urgent_candidates": {"URGENT_THRESHOLD": math.inf},
    "pruning": {"PRICE": -math.inf},
    "sticky_walkers": {"STICKY_SHARE": 1.0},
    "long_tails": {"LONG_TAIL": math.inf},
    "stalls": {"MOST_STALLS": 10**6},
    "spreading": {"SPREADING": math.inf},
    "warp": {"MOST_WARPS": 0},
    "reopening": {"MOST_REOPENINGS": 0},
}
_PACKAGES = "aimm_jax._methods.population", "aimm_jax._methods.scouts"


@contextlib.contextmanager
def overriding(constants: dict[str, Any]) -> Iterator[None]:
    """Set constants in every module that has imported them."""
    modules = [module for name, module in sys.modules.items() if name.startswith(_PACKAGES)]
    with contextlib.ExitStack() as stack:
        for name, value in constants.items():
            holders = [module for module in modules if hasattr(module, name)]
            if not holders:
                raise ValueError(f"The default method has no constant {name}.")
            for module in holders:
                stack.enter_context(mock.patch.object(module, name, value))
        yield


def main() -> None:
    parser = verdicts.parser(__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(f"| Rule off | {verdicts.HEADER} |\n{'|---' * (verdicts.HEADER.count('|') + 2)}|")
    for name in verdicts.expand(options.problems):
        for rule in options.rules:
            with overriding(RULES[rule]):
                print(f"| {rule} {verdicts.row(name, verdicts.trials(name, options))}", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
