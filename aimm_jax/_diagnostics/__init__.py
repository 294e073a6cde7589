"""Whether a run can be trusted.

`convergence` and `evidence` measure the draws and the weights, `inspection` and `rounding` the
density itself, and `agreement` compares samples. `verdict` turns figures into the bits of `status`.
"""
