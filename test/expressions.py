"""Random custom residuals, with partial domains, poles, overflow and underflow."""

import numpy as np

import gtm_core

UNARY = [
    *(np.sqrt, np.log, np.exp, np.sin, np.cos, np.square, np.reciprocal, np.negative, abs),
    *(lambda x, power=power: x**power for power in (-2, -1.5, -0.5, 0, 1.5, 3)),
]
BINARY = [np.add, np.subtract, np.multiply, np.divide, np.hypot]


def expression(random, count, variables, depth, extreme):
    """A random function of `variables` numbers. An extreme one has constants of any magnitude."""
    if depth == 0:
        index = random.integers(variables)
        factor, offset = random.normal(size=(2, count))
        if extreme and random.random() < 0.5:
            scale = random.choice([300, 700, 10 ** random.uniform(-300, 300)])
            factor, offset = factor * scale * 10.0 ** -random.integers(4), offset * scale
        offset[0] = random.choice([offset[0], np.nan, np.inf, 0])
        return lambda *v: factor * v[index] + offset
    first = expression(random, count, variables, depth - 1, extreme)
    if random.random() < 0.6:
        unary = UNARY[random.integers(len(UNARY))]
        return lambda *v: unary(first(*v))
    second = expression(random, count, variables, random.integers(depth), extreme)
    binary = BINARY[random.integers(len(BINARY))]
    return lambda *v: binary(first(*v), second(*v))


def has_false_certificate(seed, seconds=0.02):
    """Whether `minimize` puts its lower bound above the loss at the truth or at a sample."""
    random, count = np.random.default_rng(seed), 12
    g = expression(random, count, size := random.integers(1, 3), random.integers(1, 5), seed % 2)
    truth, threshold = random.uniform(-2, 2, 1 + size), 10 ** random.uniform(-3, 0)
    with np.errstate(all="ignore"):
        data = np.where(random.random(count) < 0.7, truth[0] + g(*truth[1:]), random.normal())
        problem = gtm_core.Problem(lambda u: u - data, g, [(-2, 2)] * (1 + size))
        result = gtm_core.minimize(problem, threshold=threshold, time_limit=seconds)
        points = truth, *random.uniform(-2, 2, (5, 1 + size))
        losses = [np.fmin(abs(problem.h(v[0]) + g(*v[1:])), threshold).sum() for v in points]
    return result.certificate.lower_bound > min(losses)
