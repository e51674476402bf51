"""A helper module with a generator of its own, as users write one."""

import numpy as np

generator = np.random.default_rng(0)


def jitter():
    return _draw() / 10


def _draw():
    return generator.normal()
