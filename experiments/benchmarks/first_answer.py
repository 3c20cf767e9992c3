"""From a numpyro model to 4,000 draws in a new process, and then again, beside numpyro's NUTS."""

import multiprocessing
import time

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxmc
from experiments import demo
from experiments.benchmarks.models import catalogue
from experiments.benchmarks.timing import show, timed

DRAWS = 4000


def with_jaxmc(name: str) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    model, data = catalogue()[name]
    first, *later = (demo.exactly(jax.random.key(i), model, data, DRAWS).seconds for i in range(4))
    size = sum(np.size(box.low) for box in jaxmc.from_numpyro(model, *data).base.values())
    return {"model": name, "dim": size, "jaxmc_seconds": first, "jaxmc": DRAWS / min(later)}


def with_nuts(name: str) -> dict:
    jax.config.update("jax_enable_compilation_cache", False)
    model, data = catalogue()[name]

    def run(key: Array) -> dict:
        sizes = {"num_warmup": demo.WARM_UP, "num_samples": DRAWS // demo.CHAINS}
        settings = {"num_chains": demo.CHAINS, "chain_method": "vectorized", "progress_bar": False}
        chains = MCMC(NUTS(model), **sizes, **settings)
        chains.run(key, *data)
        return chains.get_samples(group_by_chain=True)

    start = time.perf_counter()
    jax.block_until_ready(run(jax.random.key(0)))
    first = time.perf_counter() - start
    # `MCMC.run` compiles on every call, unless it is itself compiled.
    again = timed(run, jax.random.key(0), repeats=2)
    effective = min(effective_sample_size(np.asarray(x)).min() for x in again.result.values())
    return {"nuts_seconds": first, "nuts": float(effective) / again.seconds}


def measure(quick: bool = False) -> list[dict]:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in list(catalogue())[: 1 if quick else None]:
            row = pool.apply(with_jaxmc, (name,)) | pool.apply(with_nuts, (name,))
            row["time_ratio"] = row["jaxmc_seconds"] / row["nuts_seconds"]
            rows.append(row | {"ratio": row["jaxmc"] / row["nuts"]})
    return rows


if __name__ == "__main__":
    show(measure())
