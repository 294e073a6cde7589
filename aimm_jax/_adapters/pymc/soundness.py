"""Faults of PyMC's own density, which its JAX form would copy."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Constant, ancestors

from ..prior import warn
from .graphs import Data, Graph, Values, scalar_op
from .mistakes import data_are_impossible, outside_support

_SMALL = ("int8", "int16", "uint8", "uint16")
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.Sqr, ps.Pow, ps.Neg)


def refuse_overflow(terms: Graph) -> None:
    """PyTensor holds 100 in eight bits, so `Beta(100, 100)` has a + b = -56."""
    for name, term in terms.outputs.items():
        suspects = [v for v in ancestors([term]) if _is_small_arithmetic(v)]
        if not suspects:
            continue
        pairs = ((v, v.owner.op(*(x.astype("float64") for x in v.owner.inputs))) for v in suspects)
        outputs = {str(i): x for i, x in enumerate(x for pair in pairs for x in pair)}
        values = list(Graph(outputs, {}, [], []).evaluate({}, []).values())
        for found, due in zip(values[::2], values[1::2], strict=True):
            if (wrong := found != due).any():
                raise ValueError(
                    f"PyMC's own `logp` of {name!r} is infinite, NaN or wrong: it holds small "
                    f"whole numbers as {found.dtype}, and gets {found[wrong][0]} where "
                    f"{due[wrong][0]:.0f} is due. Write them as floats, such as 100.0 for 100."
                )


def _is_small_arithmetic(variable: Any) -> bool:
    if not isinstance(scalar_op(variable), _ARITHMETIC) or variable.dtype not in _SMALL:
        return False
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable]))


def unsupported(
    terms: Graph,
    observed: Values,
    points: Sequence[Values],
    data: Data,
    initial_point: Callable[[], Values],
) -> list[str]:
    """The terms that are finite at no point, for which `pm.sample` would refuse the model.

    Our search may find the support all the same, so they are errors only if the data are to
    blame, or they are +inf at every point.
    """
    if not _never_finite(terms, points, data, "plain"):
        return []
    faults = _never_finite(terms, [*points, initial_point()], data, "stable")
    for name, values in faults.items():
        if np.all(values == np.inf):
            raise ValueError(f"PyMC's own `logp` of {name!r} is infinite too. See `model.debug()`.")
        if name in observed and (
            not np.isfinite(observed[name]).all()
            or data_are_impossible(terms, name, points[0], data)
        ):
            raise outside_support(name, "have no finite density, whatever the parameters")
    return list(faults)


def warn_of_support(names: Sequence[str]) -> None:
    if names:
        warn(
            f"PyMC's own `logp` of {', '.join(map(repr, names))} is not finite at its initial "
            "point, nor at several draws from the prior. See `model.debug()`."
        )


def _never_finite(
    terms: Graph, points: Sequence[Values], data: Data, mode: str
) -> dict[str, np.ndarray]:
    found: dict[str, list[np.ndarray]] = {name: [] for name in terms.outputs}
    for point in points:
        try:
            values = terms.evaluate(point, data, mode)
        except Exception:
            # The comparison with JAX, or the run, reports what is raised.
            return {}
        found = {n: [*xs, values[n]] for n, xs in found.items() if not np.isfinite(values[n])}
        if not found:
            break
    return {name: np.array(values) for name, values in found.items()}
