"""`python -m aimm_jax`: sample the three-component mixture model of the galaxy velocities."""

import argparse

import jax
import numpy as np

from . import sample, targets


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m aimm_jax", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the random key (default 0)")
    seed = parser.parse_args().seed

    problem = targets.galaxies()
    assert problem.mode_shares is not None and problem.mode_of is not None
    print("Three normals fitted to the velocities of 82 galaxies. Relabelling them gives 6 modes.")
    print("x[0:3] are the means, x[3:6] the log variances and x[6:8] the weights' logits.\n")
    result = sample(problem.logdensity, problem.start, key=jax.random.key(seed))
    print(result)

    print("\nMode   order of the means   weight   true weight")
    for number, mode in enumerate(result.modes()):
        order = " < ".join(f"x[{i}]" for i in np.argsort(mode.peak[:3]))
        truth = problem.mode_shares[problem.mode_of(mode.peak)]
        print(f"{number:<4}   {order}   {mode.weight:6.3f}   {truth:11.3f}")
    print(
        f"\nlog Z = {result.log_evidence:.3f} ± {result.log_evidence_error:.3f}; "
        f"Neal (1999) published {problem.log_evidence:.2f} ± {problem.log_evidence_error:.2f}"
    )


if __name__ == "__main__":
    main()
