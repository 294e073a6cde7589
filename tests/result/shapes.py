"""Exact draws of known shapes. Each gives points, their log densities and their true modes."""

import numpy as np
from scipy import special, stats

SIZE = 8000


def rotation(rng, d):
    return np.linalg.qr(rng.normal(size=(d, d))).Q


def normals(rng, weights, means, scales):
    """A scale is a number or a matrix."""
    means, weights = np.array(means, float), np.array(weights) / np.sum(weights)
    d = means.shape[1]
    factors = [np.dot(scale, np.eye(d)) for scale in scales]
    labels, x = rng.choice(len(weights), SIZE, p=weights), rng.normal(size=(SIZE, d))
    parts = list(enumerate(zip(means, factors, strict=True)))
    for k, (mean, factor) in parts:
        x[labels == k] = mean + x[labels == k] @ factor.T
    terms = [
        np.log(weights[k]) + stats.multivariate_normal.logpdf(x, m, f @ f.T) for k, (m, f) in parts
    ]
    return x, special.logsumexp(terms, axis=0), np.argmax(terms, axis=0)


def scatter(rng, d, k):
    scales = [rotation(rng, d) * np.geomspace(0.05, 0.5, d) for _ in range(k)]
    return normals(rng, rng.dirichlet(np.full(k, 4)), rng.uniform(-8, 8, (k, d)), scales)


def pair(rng, d, distance, weight=0.5, scale=1.0):
    """Two normals, sheared so that no coordinate need show them."""
    means = np.outer([0, distance], np.eye(d)[0])
    x, heights, labels = normals(rng, [1 - weight, weight], means, [1.0, scale])
    return x @ rotation(rng, d) * np.geomspace(0.1, 10, d) @ rotation(rng, d), heights, labels


def product(rng, law, d):
    x = law.rvs(size=(SIZE, d), random_state=rng)
    return x, law.logpdf(x).sum(axis=1), np.zeros(SIZE, int)


def curved(rng, d, curve):
    x, heights, labels = product(rng, stats.norm, d)
    x[:, 1] += curve(x[:, 0])
    return x, heights, labels


def funnel(rng, d):
    z, heights, labels = product(rng, stats.norm, d)
    x = np.column_stack([3 * z[:, 0], z[:, 1:] * np.exp(1.5 * z[:, :1])])
    return x, heights - 1.5 * (d - 1) * z[:, 0], labels


def shells(rng, d, radii, centres, width):
    labels, across = rng.integers(len(radii), size=SIZE), rng.normal(size=SIZE)
    radius = np.array(radii)[labels] + width * across
    x = radius[:, None] * stats.uniform_direction.rvs(d, SIZE, random_state=rng)
    x[:, 0] += np.array(centres)[labels]
    return x, -(across**2) / 2 - (d - 1) * np.log(radius), labels
