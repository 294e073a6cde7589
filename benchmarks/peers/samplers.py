"""Each sampler, set up as a competent user would, on the same jitted density.

A set-up imports its library and returns a function from a seed to an `Answer`. Only that function
is timed, and a second call of it compiles nothing. Nothing is set for any one problem.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import aimm_jax as aimm
from aimm_jax._diagnostics.convergence import bulk_ess
from aimm_jax.targets import Problem

NUM_CHAINS = 4
# A chain that is short of its effective draws gives up at this many kept draws for each of them.
PATIENCE = 50

# BlackJAX's default length of window adaptation.
NUTS_WARMUP = 1000
# A chain begins at the best of this many draws from the start; the worst can freeze its adaptation.
NUTS_CANDIDATES = 32
# NUTS draws its first `size` draws in this many blocks, so that it overshoots its ESS by little.
NUTS_BLOCKS = 4

# BlackJAX's tempered SMC has no defaults. These are the usual choices.
SMC_TARGET_ESS = 0.5
SMC_MOVES = 10
SMC_LEAPFROG_STEPS = 10
SMC_ACCEPTANCE = 0.7
SMC_MAX_TEMPERATURES = 1000

# BlackJAX's nested sampler: live points, those replaced in a step, and the log of the share of the
# evidence that the live points may still hold at the end.
NSS_LIVE, NSS_DELETED, NSS_LOG_REMAINDER = 1000, 100, -3.0

# emcee's draws stay correlated for 30 steps or more, so this thinning loses next to nothing.
EMCEE_THIN = 10
EMCEE_MIN_WALKERS = 32


@dataclasses.dataclass(frozen=True)
class Goal:
    """`size` effective draws if `effective`, else `size` draws."""

    size: int
    effective: bool


@dataclasses.dataclass(frozen=True)
class Answer:
    """What a sampler returns.

    Attributes:
        draws: On the host, so that the device's work is over.
        evaluations: Calls of the density, warm-up included. One with its gradient counts as one.
        weights: Set by samplers of particles, whose ESS is then that of the weights.
        log_evidence: NaN where the sampler gives none.
        flagged: Whether the sampler itself said not to trust the run.
        compile_seconds: Set where the density is all that compiles, which spares a second run.
    """

    draws: Float[np.ndarray, "chain draw d"]
    evaluations: int
    weights: Float[np.ndarray, "chain draw"] | None = None
    log_evidence: float = math.nan
    flagged: bool = False
    compile_seconds: float | None = None


Sampler = Callable[[int], Answer]


def aimm_default(problem: Problem, goal: Goal) -> Sampler:
    """`aimm_jax.sample` with its defaults."""
    length = {"target_ess": goal.size} if goal.effective else {"num_draws": goal.size // NUM_CHAINS}

    def run(seed: int) -> Answer:
        key = jax.random.key(seed)
        result = aimm.sample(
            problem.logdensity, problem.start, key=key, num_chains=NUM_CHAINS, **length
        )
        return Answer(
            np.asarray(result.draws),
            int(result.num_evaluations),
            log_evidence=float(result.log_evidence),
            flagged=not result.ok,
        )

    return run


def _over_chains(function: Callable[..., Any]) -> Callable[..., list[Any]]:
    """Map over lists with one entry a chain: by threads on a CPU, else by `vmap`.

    Under `vmap` every NUTS chain waits for the longest trajectory, which pays only on accelerators.
    """
    single, batched = jax.jit(function), jax.jit(jax.vmap(function))

    def mapped(*arguments: list[Any]) -> list[Any]:
        if jax.default_backend() != "cpu":
            stacked = [jax.tree.map(lambda *xs: np.stack(xs), *chains) for chains in arguments]
            out = jax.device_get(batched(*stacked))
            return [jax.tree.map(lambda x, i=i: x[i], out) for i in range(len(arguments[0]))]
        compiled = single.lower(*(chains[0] for chains in arguments)).compile()
        with ThreadPoolExecutor(NUM_CHAINS) as pool:
            return list(pool.map(lambda *chain: jax.device_get(compiled(*chain)), *arguments))

    return mapped


def _short_of(goal: Goal, draws: Float[np.ndarray, "chain draw d"]) -> float:
    """The factor by which chains should still grow. At most 1 if they are done or giving up."""
    kept = draws.shape[0] * draws.shape[1]
    if not goal.effective:
        return goal.size / kept
    ess = np.nan_to_num(bulk_ess(draws), nan=1).min()
    return min(goal.size / ess, PATIENCE * goal.size / kept, 2)


def _best_of_start(problem: Problem, key: PRNGKeyArray) -> Array:
    candidates = jax.vmap(problem.start.sample)(jax.random.split(key, NUTS_CANDIDATES))
    return candidates[jnp.nanargmax(jax.vmap(problem.logdensity)(candidates))]


def nuts(problem: Problem, goal: Goal) -> Sampler:
    """BlackJAX NUTS: four chains from the start, each with window adaptation of a dense metric."""
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    block = math.ceil(goal.size / NUM_CHAINS / (NUTS_BLOCKS if goal.effective else 1))

    @_over_chains
    def warm_up(seed: Array) -> Any:
        start_key, key = jax.random.split(jax.random.key(seed))
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            problem.logdensity,
            is_mass_matrix_diagonal=False,
            adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
        )
        position = _best_of_start(problem, start_key)
        (state, parameters), info = adaptation.run(key, position, NUTS_WARMUP)
        return (state, parameters), NUTS_CANDIDATES + info.info.num_integration_steps.sum()

    @_over_chains
    def advance(seed: Array, chain: Any) -> Any:
        state, parameters = chain
        kernel = blackjax.nuts(problem.logdensity, **parameters)

        def step(state: Any, key: PRNGKeyArray) -> Any:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        keys = jax.random.split(jax.random.key(seed), block)
        state, (positions, steps) = jax.lax.scan(step, state, keys)
        return (state, parameters), positions, steps.sum()

    def run(seed: int) -> Answer:
        rng = np.random.default_rng(seed)

        def seeds() -> list[Any]:
            return list(rng.integers(2**31, size=NUM_CHAINS, dtype=np.int32))

        chains, steps = zip(*warm_up(seeds()), strict=True)
        evaluations, blocks, wanted = sum(map(int, steps)), [], 1
        while len(blocks) < wanted:
            chains, positions, steps = zip(*advance(seeds(), chains), strict=True)
            evaluations += sum(map(int, steps))
            blocks.append(np.stack(positions))
            if len(blocks) == wanted:
                wanted = math.ceil(wanted * _short_of(goal, np.concatenate(blocks, axis=1)))
        return Answer(np.concatenate(blocks, axis=1), evaluations)

    return run


def nutpie(problem: Problem, goal: Goal) -> Sampler:
    """nutpie with its low-rank mass matrix. It cannot go on, so a run that is short is repeated.

    It calls the jitted gradient through Python. `benchmarks.race` has its own compiled densities.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    d, both = problem.dimension, jax.jit(jax.value_and_grad(problem.logdensity))

    def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient, float)

    choose = jax.jit(lambda seed: _best_of_start(problem, jax.random.key(seed)))

    def first_point(seed: int) -> np.ndarray:
        return np.asarray(choose(seed % 2**31), float)

    model = from_pyfunc(
        d,
        lambda: logp,
        lambda *_: lambda x: {"x": x},
        [np.dtype(float)],
        [(d,)],
        ["x"],
        make_initial_point_fn=first_point,
    )

    def run(seed: int) -> Answer:
        evaluations, length = 0, math.ceil(goal.size / NUM_CHAINS)
        while True:
            data = nutpie.sample(
                model,
                draws=length,
                chains=NUM_CHAINS,
                seed=seed,
                low_rank_modified_mass_matrix=True,
                progress_bar=False,
            )
            stats = data.warmup_sample_stats, data.sample_stats
            evaluations += sum(int(x["n_steps"].sum()) for x in stats)
            draws = data.posterior["x"].values
            if _short_of(goal, draws) <= 1:
                return Answer(draws, evaluations, flagged=bool(stats[1]["diverging"].any()))
            length *= 2

    return run


def nested_slice(problem: Problem, goal: Goal) -> Sampler:
    """BlackJAX's nested slice sampler, with the start for its prior. It takes no goal."""
    import blackjax
    from blackjax.ns import utils

    def log_likelihood(x: Array) -> Array:
        return problem.logdensity(x) - problem.start.log_prob(x)

    steps = max(5, 2 * problem.dimension)
    algorithm = blackjax.nss(problem.start.log_prob, log_likelihood, steps, NSS_DELETED)
    step = jax.jit(algorithm.step)

    @jax.jit
    def begin(key: PRNGKeyArray) -> Any:
        return algorithm.init(jax.vmap(problem.start.sample)(jax.random.split(key, NSS_LIVE)))

    def run(seed: int) -> Answer:
        key = jax.random.key(seed)
        state, dead, evaluations = begin(key), [], NSS_LIVE
        while not state.integrator.logZ_live - state.integrator.logZ < NSS_LOG_REMAINDER:
            state, info = step(jax.random.fold_in(key, len(dead) + NSS_LIVE), state)
            dead.append(jax.device_get(info))
            slices = dead[-1].update_info
            # Both ends of a slice's bracket are evaluated once before it expands.
            evaluations += int(np.sum(slices.num_expansions + slices.num_shrink + 2))
        every = utils.finalise(state, dead, update_info=False)
        log_weights = np.asarray(utils.log_weights(key, every)).mean(axis=1)
        return Answer(
            np.asarray(every.particles.position)[None],
            evaluations,
            weights=np.exp(log_weights - log_weights.max())[None],
            log_evidence=float(np.logaddexp(state.integrator.logZ, state.integrator.logZ_live)),
        )

    return run


def tempered_smc(problem: Problem, goal: Goal) -> Sampler:
    """BlackJAX adaptive tempered SMC from the start, with one particle for each draw wanted.

    Moves are Hamiltonian. The metric is the particles' covariance; step sizes vary over the
    particles, about a value that follows the acceptance rate. The last moves are at temperature 1,
    and every particle then counts as one effective draw, which is generous.
    """
    import blackjax
    from blackjax.smc import resampling

    def log_likelihood(x: Array) -> Array:
        return problem.logdensity(x) - problem.start.log_prob(x)

    @jax.jit
    def begin(seed: int) -> Any:
        start_key, key = jax.random.split(jax.random.key(seed))
        particles = jax.vmap(problem.start.sample)(jax.random.split(start_key, goal.size))
        state = blackjax.adaptive_tempered_smc.init(particles)
        state = state._replace(tempering_param=jnp.zeros(()))
        return key, state, jnp.full((), 1 / SMC_LEAPFROG_STEPS, float)

    @jax.jit
    def heat(key: PRNGKeyArray, state: Any, step_size: Array) -> Any:
        key, jitter_key, step_key = jax.random.split(key, 3)
        covariance = jnp.atleast_2d(jnp.cov(state.particles.T, aweights=state.weights))
        # The inflated diagonal keeps the metric positive definite in float32.
        metric = covariance + 1e-5 * jnp.diag(jnp.diag(covariance))
        jitter = jnp.exp(jax.random.uniform(jitter_key, (goal.size,), minval=-1, maxval=1))
        hmc = blackjax.hmc.build_kernel()
        algorithm = blackjax.adaptive_tempered_smc(
            problem.start.log_prob,
            log_likelihood,
            lambda key, state, density, step_size: hmc(
                key, state, density, step_size, metric, SMC_LEAPFROG_STEPS
            ),
            blackjax.hmc.init,
            {"step_size": step_size * jitter},
            resampling.systematic,
            SMC_TARGET_ESS,
            num_mcmc_steps=SMC_MOVES,
        )
        state, info = algorithm.step(step_key, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - SMC_ACCEPTANCE))
        return (key, state, step_size), info.log_likelihood_increment

    def run(seed: int) -> Answer:
        carry, increments, finished = begin(seed), [], False
        while not finished and len(increments) < SMC_MAX_TEMPERATURES:
            temperature = float(carry[1].tempering_param)
            if math.isnan(temperature):
                break
            finished = temperature >= 1
            carry, increment = heat(*carry)
            increments.append(float(increment))
        # Besides the moves: one call to choose the temperature, one to begin them, one to weigh.
        calls = SMC_MOVES * SMC_LEAPFROG_STEPS + 3
        return Answer(
            np.asarray(carry[1].particles)[None],
            len(increments) * goal.size * calls,
            weights=np.asarray(carry[1].weights)[None],
            log_evidence=sum(increments),
            flagged=not finished,
        )

    return run


class _HostDensity:
    """A jitted density for NumPy callers, which counts its calls and times its compilations."""

    def __init__(self, logdensity: Callable[[Array], Array]) -> None:
        self.logdensity = logdensity
        self.compiled: dict[tuple[int, ...], Any] = {}
        self.evaluations = 0
        self.compile_seconds = 0.0

    def __call__(self, x: Float[np.ndarray, "*batch d"]) -> Any:
        if x.shape not in self.compiled:
            began = time.perf_counter()
            function = jax.jit(jax.vmap(self.logdensity) if x.ndim == 2 else self.logdensity)
            function(x).block_until_ready()
            self.compiled[x.shape] = function
            self.compile_seconds += time.perf_counter() - began
        self.evaluations += x.size // x.shape[-1]
        return np.fmax(np.asarray(self.compiled[x.shape](x), dtype=float), -np.inf)

    def answer(self, draws: np.ndarray, **fields: Any) -> Answer:
        return Answer(draws, self.evaluations, compile_seconds=self.compile_seconds, **fields)


def _nested(problem: Problem) -> tuple[Callable[[np.ndarray], np.ndarray], _HostDensity]:
    """A map from the unit cube to a prior, and the density divided by that prior.

    A uniform start is the prior. A normal one becomes a Student t with two degrees of freedom,
    since the cube's floating-point numbers reach only eight standard deviations of a normal.
    """
    loc, scale = (np.asarray(p, dtype=float) for p in problem.start.parameters()[:2])
    if isinstance(problem.start, aimm.Uniform):
        log_volume = float(np.log(scale).sum())
        return lambda u: loc + scale * u, _HostDensity(lambda x: problem.logdensity(x) + log_volume)
    prior = aimm.StudentT(2.0, loc, scale)
    return (
        lambda u: loc + scale * (2 * u - 1) / np.sqrt(2 * u * (1 - u)),
        _HostDensity(lambda x: problem.logdensity(x) - prior.log_prob(x)),
    )


def nautilus(problem: Problem, goal: Goal) -> Sampler:
    """nautilus with its defaults and a vectorised density, until its weights' ESS is `size`."""
    import nautilus

    def run(seed: int) -> Answer:
        transform, density = _nested(problem)
        sampler = nautilus.Sampler(
            transform, density, problem.dimension, vectorized=True, seed=seed
        )
        sampler.run(n_eff=goal.size)
        points, log_weights, _ = sampler.posterior()
        return density.answer(
            points[None], weights=np.exp(log_weights)[None], log_evidence=float(sampler.log_z)
        )

    return run


def dynesty(problem: Problem, goal: Goal) -> Sampler:
    """dynesty's dynamic sampler with its defaults, until its weights' ESS is `size`."""
    import dynesty

    def run(seed: int) -> Answer:
        transform, density = _nested(problem)
        sampler = dynesty.DynamicNestedSampler(
            lambda x: float(density(x)),
            transform,
            problem.dimension,
            rstate=np.random.default_rng(seed),
        )
        sampler.run_nested(n_effective=goal.size, print_progress=False)
        results = sampler.results
        return density.answer(
            results.samples[None],
            weights=results.importance_weights()[None],
            log_evidence=float(results.logz[-1]),
        )

    return run


def emcee(problem: Problem, goal: Goal) -> Sampler:
    """emcee's stretch move on a vectorised density, from the start. The first third is dropped."""
    import emcee

    num_walkers = max(EMCEE_MIN_WALKERS, 4 * problem.dimension)
    loc, scale = problem.start.parameters()[:2]

    def run(seed: int) -> Answer:
        density, rng = _HostDensity(problem.logdensity), np.random.RandomState(seed)
        draw = rng.random_sample if isinstance(problem.start, aimm.Uniform) else rng.standard_normal
        walkers = loc + scale * draw((num_walkers, problem.dimension))
        state = emcee.State(walkers, random_state=rng.get_state())
        sampler = emcee.EnsembleSampler(num_walkers, problem.dimension, density, vectorize=True)
        wanted = max(6, math.ceil(1.5 * goal.size / num_walkers))
        while True:
            state = sampler.run_mcmc(
                state, wanted - sampler.iteration, thin_by=EMCEE_THIN, skip_initial_state_check=True
            )
            draws = sampler.get_chain(discard=wanted // 3).swapaxes(0, 1)
            growth = _short_of(goal, draws)
            if growth <= 1:
                return density.answer(draws)
            wanted = math.ceil(wanted * max(growth, 1.05))

    return run


SAMPLERS: dict[str, Callable[[Problem, Goal], Sampler]] = {
    "aimm": aimm_default,
    "nuts": nuts,
    "nutpie": nutpie,
    "smc": tempered_smc,
    "nss": nested_slice,
    "nautilus": nautilus,
    "dynesty": dynesty,
    "emcee": emcee,
}
