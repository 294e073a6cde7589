"""Mistakes in a model, faults of PyMC's own density, and the test of that density's JAX form."""

# PyTensor does not mark its public names as exports, and types each variable's `owner` as optional.
# pyright: reportPrivateImportUsage=false, reportOptionalMemberAccess=false

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from ..._base.trees import float_dtype
from .graphs import Data, Graph, Values, as_tensor, evaluated, is_constant, scalar_op

# The two densities are compared at this many draws from the prior. One of them may differ, since
# a draw can lie where either loses its digits.
POINTS, _STRAYS = 8, 1
# PyTensor's ways of saying that an axis of length 1 met a longer one.
_CLASH = re.compile("broadcast|Alloc static")
_SMALL = ("int8", "int16", "uint8", "uint16")
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.Sqr, ps.Pow, ps.Neg)


def check_observations(model: pm.Model, initial_point: Callable[[], Values]) -> Values:
    """Refuse fractional counts, and observations that broadcast. Returns them all, by variable."""
    found = {}
    for variable in model.observed_RVs:
        given = model.rvs_to_values[variable]
        # PyMC casts observations to the variable's type. Of a plain array it keeps no original.
        given = given.owner.inputs[0] if isinstance(scalar_op(given), ps.Cast) else given
        values = found[variable.name] = _values(given)
        if not variable.dtype.startswith("float") and np.any(values != np.floor(values * 1.0)):
            raise _outside_support(variable.name, "are not whole numbers")
        # Named axes cannot be confused, and a single value is meant for all.
        if 1 in values.shape and values.size > 1 and as_tensor(variable) is variable:
            _refuse_repeats(model, variable, values.shape, initial_point())
    return found


def _values(given: Variable) -> np.ndarray:
    if isinstance(given, SharedVariable):
        return given.get_value(borrow=True)
    return evaluated(given if isinstance(given, Constant) else as_tensor(given))


def _refuse_repeats(
    model: pm.Model, variable: pt.TensorVariable, shape: tuple[int, ...], point: Values
) -> None:
    """Unless the variable's `shape` or `dims` declare them."""
    values = {v.name: model.rvs_to_values[v] for v in model.free_RVs}

    def evaluate(graph: Variable) -> np.ndarray:
        return Graph({"": graph}, values, [], []).evaluate(point, [])[""]

    try:
        draw = variable.owner.clone().outputs[variable.index]
        whole = tuple(evaluate(*model.replace_rvs_by_values([draw.shape])).tolist())
        if whole == shape:
            rows = evaluate(cast(list, model.logp([variable], sum=False))[0]).shape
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


def _outside_support(name: str, fault: str) -> ValueError:
    return ValueError(
        f"Variable {name!r} has observations outside the support of its distribution: some "
        f"{fault}. Labels count from 0, and counts are whole. Mark missing values with NaN in a "
        "plain array. If another formula is meant for these values, write it as a `pm.Potential`."
    )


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


def _is_small_arithmetic(variable: Variable) -> bool:
    if not isinstance(scalar_op(variable), _ARITHMETIC) or variable.type.dtype not in _SMALL:
        return False
    return is_constant(variable)


def obstacle_to_jax(terms: Graph, points: Sequence[Values], data: Data) -> str | None:
    """Why the density must be left to PyMC, if it must."""
    if obstacle := terms.obstacle(points[0], data):
        return f"it has no JAX form ({obstacle})"
    ours = [terms.compiled_in_jax(point, data) for point in points]
    if _mismatches(terms, points, ours, data, "plain") and (
        names := _mismatches(terms, points, ours, data, "stable")
    ):
        return f"the JAX form of {', '.join(map(repr, names))} does not give PyMC's values"
    return None


def _mismatches(
    terms: Graph, points: Sequence[Values], ours: Sequence[Values], data: Data, mode: str
) -> list[str]:
    """The terms on which `ours` differ from PyMC's own values in this `mode`."""
    counts = dict.fromkeys(terms.outputs, 0)
    for point, found in zip(points, ours, strict=True):
        try:
            expected = terms.evaluate(point, data, mode)
        except (IndexError, AssertionError) as error:
            # JAX clamps an index that is out of range, and drops assertions.
            raise ValueError(
                f"PyMC cannot evaluate the density of {_failing(terms, point, data)}: "
                + str(error).partition("\n")[0]
            ) from error
        except (ArithmeticError, ValueError, NotImplementedError):
            # A matrix is singular here, say, or an operation has a JAX form alone.
            continue
        for name in counts:
            counts[name] += _differ(np.asarray(found[name]), expected[name])
    return [name for name, count in counts.items() if count > _STRAYS]


def _differ(found: np.ndarray, expected: np.ndarray) -> bool:
    if np.isfinite(found) and np.isfinite(expected):
        # A third of the digits: an ill-conditioned covariance may take the rest.
        tolerance = np.finfo(np.result_type(found, np.float32)).eps ** (1 / 3)
        return bool(abs(float(found) - float(expected)) > tolerance * (1 + abs(float(expected))))
    # Float32 overflows where PyMC's float64 does not.
    same_range = expected.dtype.itemsize <= float_dtype().itemsize
    return same_range and bool(np.isfinite(found) != np.isfinite(expected))


def _failing(terms: Graph, point: Values, data: Data) -> str:
    for name in terms.outputs:
        try:
            terms.only(name).evaluate(point, data)
        except (IndexError, AssertionError):
            return repr(name)
    return "the model"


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
            or _data_are_impossible(terms, name, points[0], data)
        ):
            raise _outside_support(name, "have no finite density, whatever the parameters")
    return list(faults)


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


def _data_are_impossible(terms: Graph, name: str, point: Values, data: Data) -> bool:
    """Of a term that was never finite: whether the data alone make it, or a log in it, −∞.

    A wall that is a parameter is no fault, though few draws of a prior may clear the data.
    """
    parts = list(ancestors([terms.outputs[name]]))
    sizes = [v for v in parts if isinstance(v.owner and v.owner.op, Shape | Shape_i)]
    free = set(terms.values.values())

    def is_fixed(variable: Variable) -> bool:
        return free.isdisjoint(ancestors([variable], sizes))

    def faults(variable: Variable) -> Iterator[Any]:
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
    found = Graph(tests, terms.values, terms.data, []).evaluate(point, data)
    return any(map(np.any, found.values()))


def _unpadded(variable: Variable) -> Variable:
    while isinstance(variable.owner and variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _is_minus_infinity(variable: Variable) -> bool:
    variable = _unpadded(variable)
    return isinstance(variable, Constant) and bool(np.all(variable.data == -np.inf))


def _clauses(test: Variable, joint: type[ps.ScalarOp]) -> list[Variable]:
    test = _unpadded(test)
    if not isinstance(scalar_op(test), joint):
        return [test]
    return [clause for part in test.owner.inputs for clause in _clauses(part, joint)]
