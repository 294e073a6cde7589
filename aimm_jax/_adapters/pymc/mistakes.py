"""Observations that broadcast, or lie outside the support of their distribution."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from .graphs import Data, Graph, Values, as_tensor, scalar_op

# PyTensor's ways of saying that an axis of length 1 met a longer one.
_CLASH = re.compile("broadcast|Alloc static")


def check_observations(model: Any, initial_point: Callable[[], Values]) -> Values:
    """Returns them, by variable."""
    found = {}
    for variable in model.observed_RVs:
        given = model.rvs_to_values[variable]
        # PyMC casts observations to the variable's type. Of a plain array it keeps no original.
        given = given.owner.inputs[0] if isinstance(scalar_op(given), ps.Cast) else given
        values = found[variable.name] = _values(given)
        if not variable.dtype.startswith("float") and np.any(values != np.floor(values * 1.0)):
            raise outside_support(variable.name, "are not whole numbers")
        # Named axes cannot be confused, and a single value is meant for all.
        if 1 in values.shape and values.size > 1 and as_tensor(variable) is variable:
            _refuse_repeats(model, variable, values.shape, initial_point())
    return found


def _values(given: Any) -> np.ndarray:
    if isinstance(given, SharedVariable):
        return given.get_value(borrow=True)
    return given.data if isinstance(given, Constant) else as_tensor(given).eval(mode="FAST_COMPILE")


def _refuse_repeats(model: Any, variable: Any, shape: tuple[int, ...], point: Values) -> None:
    """Unless the variable's `shape` or `dims` declare them."""
    values = {v.name: model.rvs_to_values[v] for v in model.free_RVs}

    def evaluate(graph: Any) -> np.ndarray:
        return Graph({"": graph}, values, [], []).evaluate(point, [])[""]

    try:
        draw = variable.owner.clone().outputs[variable.index]
        whole = tuple(evaluate(*model.replace_rvs_by_values([draw.shape])).tolist())
        if whole == shape:
            rows = evaluate(*model.logp([variable], sum=False)).shape
            whole = rows + shape[len(rows) :]
            if math.prod(whole) <= math.prod(shape):
                return
        elif not (event := variable.owner.op.ndim_supp) or whole[-event:] == shape[-event:]:
            return
        cause = f"They would have the shape {whole}, and each would count many times."
    except Exception as error:
        # The comparison with JAX reports whatever else is raised.
        if not _CLASH.search(cause := str(error).partition("\n")[0]):
            return
    raise ValueError(
        f"Variable {variable.name!r} has observations of shape {shape}, which broadcast against "
        f"its parameters. {cause}\nGive them one shape. If that is meant, write the repeats out "
        "with `np.broadcast_to`."
    )


def outside_support(name: str, fault: str) -> ValueError:
    return ValueError(
        f"Variable {name!r} has observations outside the support of its distribution: some "
        f"{fault}. Labels count from 0, and counts are whole. Mark missing values with NaN in a "
        "plain array. If another formula is meant for these values, write it as a `pm.Potential`."
    )


def data_are_impossible(terms: Graph, name: str, point: Values, data: Data) -> bool:
    """Of a term that was never finite: whether the data alone make it, or a log in it, −∞.

    A wall that is a parameter is no fault, though few draws of a prior may clear the data.
    """
    parts = list(ancestors([terms.outputs[name]]))
    sizes = [v for v in parts if isinstance(v.owner and v.owner.op, Shape | Shape_i)]
    free = set(terms.values.values())

    def is_fixed(variable: Any) -> bool:
        return free.isdisjoint(ancestors([variable], sizes))

    def faults(variable: Any) -> Iterator[Any]:
        op = scalar_op(variable)
        if isinstance(op, ps.Switch):
            test, if_true, if_false = variable.owner.inputs
            if _is_minus_infinity(if_true):
                yield from filter(is_fixed, _clauses(test, ps.OR))
            elif _is_minus_infinity(if_false):
                yield from (pt.eq(x, 0) for x in _clauses(test, ps.AND) if is_fixed(x))
        elif isinstance(op, ps.Log | ps.Log1p) and is_fixed(variable):
            yield pt.isinf(variable)

    tests = {str(i): x for i, x in enumerate(x for part in parts for x in faults(part))}
    found = Graph(tests, terms.values, terms.data, []).evaluate(point, data) if tests else {}
    return any(map(np.any, found.values()))


def _unpadded(variable: Any) -> Any:
    while isinstance(variable.owner and variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _is_minus_infinity(variable: Any) -> bool:
    variable = _unpadded(variable)
    return isinstance(variable, Constant) and bool(np.all(variable.data == -np.inf))


def _clauses(test: Any, joint: type) -> list[Any]:
    test = _unpadded(test)
    if not isinstance(scalar_op(test), joint):
        return [test]
    return [clause for part in test.owner.inputs for clause in _clauses(part, joint)]
