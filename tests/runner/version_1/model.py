import numpy as np

import jaxmc


def make_target(scale: float):
    data = np.array([0.5, 1.5], np.float32)
    return jaxmc.Target(lambda x: -((x - data) ** 2).sum(), jaxmc.Normal(0.0, scale))
