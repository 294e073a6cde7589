"""The ways in for models from other libraries, each of which is imported when it is first used."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._base.devices import refuse_float64_on_tpu
from .._base.optional import require
from .._paper.method import AbstractPaperMethod
from .._paper.transition import require_paper_method
from .._result.result import Result
from .._target.model import Model

if TYPE_CHECKING:
    import pymc
    from numpyro.infer.mcmc import MCMCKernel


def from_numpyro(model: Callable[..., object], /, *args: Any, **kwargs: Any) -> Model:
    """A NumPyro model and its arguments, for `sample(model, key=key)`.

    The prior is the start, and `log_evidence` is the marginal likelihood. The draws are a dict of
    the latent and deterministic sites, constrained. Discrete latent sites are summed out, and then
    drawn given the rest. New arrays of the same shapes compile nothing, and it works under
    `jax.jit` and `jax.vmap`.
    """
    require("numpyro", "numpyro", "`from_numpyro`")
    _require_function(model)
    from .numpyro import read_model

    return read_model(model, args, kwargs)


def from_pymc(model: "pymc.Model") -> Model:
    """A PyMC model, for `sample(model, key=key)`.

    The start is fitted to draws from the prior, and `log_evidence` is the marginal likelihood. The
    draws are a dict of the free and deterministic variables, constrained, and keep their dims and
    coords. Discrete variables with few values are summed out. It holds a copy of the data;
    new values of the same shapes in a `pm.Data` compile nothing.
    """
    require("pymc", "pymc", "`from_pymc`")
    from .pymc import read_model

    return read_model(model)


def numpyro_kernel(
    model: Callable[..., object], method: AbstractPaperMethod | Result | None = None
) -> "MCMCKernel":
    """An `MCMCKernel` that runs `kernel` on a NumPyro model, with the prior as its start.

    `method` is `AIMM(...)` or `FastAIMM(...)`; `AIMM()` by default. Each chain grows its own
    mixture, from its 1000 √d-th step on, so it needs a far longer warm-up than NUTS does. Or it
    is a result of `sample` on this model, whose moves need no warm-up. The extra fields are
    `accept_prob` and `potential_energy`.
    """
    refuse_float64_on_tpu()
    require("numpyro.infer.mcmc", "numpyro", "`numpyro_kernel`")
    _require_function(model)
    method = method if isinstance(method, Result) else require_paper_method(method)
    from .numpyro.kernel import AIMMKernel

    return AIMMKernel(model, method)


def _require_function(model: object) -> None:
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function; got {model!r}.")
