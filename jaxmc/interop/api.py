"""The public functions, which import numpyro and ArviZ on their first call."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.draws import Draws, is_concrete, raise_on_failure
from jaxmc.target import Target
from jaxmc.tracing.problem import leaf_names


def _require(package: str, caller: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"{caller} needs {package}: pip install {package}") from error


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)`, for every sampler and estimator.

    A draw's `value`, and the argument of `expectation`'s `fn`, is the dict that numpyro's
    `get_samples` gives: latent and deterministic sites, on their own supports. Z is the model's
    evidence. The arguments may be traced, and new data of the same shapes do not recompile.

    Raises:
        ValueError: if the model subsamples, if its shapes depend on a latent value, or if a latent
            site has a support that no base can hold. Also if the data break a constraint or a
            support, or the density is not numpyro's at a test point. The message names the site.
            Data that are traced have no values, and are not checked.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(tosses, heads):
    ...     bias = numpyro.sample("bias", dist.Uniform(0.0, 1.0))
    ...     numpyro.sample("heads", dist.Binomial(tosses, bias), obs=heads)
    >>> draws = jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(coin, 8, heads=6), (100,))
    >>> round(float(draws.value["bias"].mean()), 1)
    0.7
    """
    if not callable(model):
        raise TypeError(
            f"model must be a function, not {type(model).__name__}. "
            "Call from_numpyro(model, *args, **kwargs) without calling the model."
        )
    _require("numpyro", "from_numpyro")
    from jaxmc.interop.model import as_target

    return as_target(model, args, kwargs)


def to_arviz(draws: Draws, **options: Any) -> Any:
    """The draws as the installed ArviZ reads them: an `InferenceData`, or a `DataTree` from 1.0.

    Draws of shape `[n]` are one chain, and those of shape `[chains, n]` are several. Variables are
    named after the keys of `value`, and `sample_stats` holds `steps` and `gumbel`. `options`, such
    as `coords` and `dims`, go to `arviz.from_dict`. A failed draw raises `SamplingError`.

    >>> target = jaxmc.Target(jnp.sin, jaxmc.Box(0.0, 3.0))
    >>> data = jaxmc.to_arviz(jaxmc.astar(jax.random.key(0), target, (4,)))
    >>> data.posterior["x"].shape
    (1, 4)
    """
    if not isinstance(draws, Draws):
        raise TypeError(f"Expected the Draws that a sampler returns, not {type(draws).__name__}.")
    if not is_concrete(draws):
        raise TypeError("to_arviz needs values. Call it outside jit, vmap and grad.")
    shape = np.shape(draws.status)
    if len(shape) > 2:
        raise ValueError(f"ArviZ takes draws of shape [n] or [chains, n], not {list(shape)}.")
    raise_on_failure(draws.status, draws)
    arviz = _require("arviz", "to_arviz")

    def by_chain(leaf: Any) -> np.ndarray:
        return np.asarray(leaf)[(None,) * (2 - len(shape))]

    values = map(by_chain, jax.tree.leaves(draws.value))
    groups = {
        "posterior": dict(zip(leaf_names(draws.value), values, strict=True)),
        "sample_stats": {"steps": by_chain(draws.steps), "gumbel": by_chain(draws.gumbel)},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)
