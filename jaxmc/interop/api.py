"""The public functions, which import numpyro and ArviZ on their first call."""

import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.arguments import as_key
from jaxmc.draws import Draws, is_concrete, raise_on_failure
from jaxmc.target import Target
from jaxmc.tracing.closure import Closure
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


def to_arviz(
    draws: Draws, target: Target | None = None, *, key: Array | None = None, **options: Any
) -> Any:
    """The draws as the installed ArviZ reads them: an `InferenceData`, or a `DataTree` from 1.0.

    Variables are named after the keys of `value`, and `sample_stats` holds `steps` and `gumbel`.

    Args:
        draws: of shape `[n]` for one chain, or `[chains, n]`. A failed one raises `SamplingError`.
        target: the one that they are from. If `from_numpyro` made it, plates name the dimensions,
            and each observed site has its `observed_data`, its `log_likelihood` of shape
            `[chains, n, *batch]`, and a `posterior_predictive` draw for each draw.
        key: for the predictive draws. The default is a fixed one.
        options: for `arviz.from_dict`, such as `coords`, `dims` and `constant_data`.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     with numpyro.plate("rows", len(y)):
    ...         numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> target = jaxmc.from_numpyro(model, jnp.array([0.5, 1.0, 2.0]))
    >>> data = jaxmc.to_arviz(jaxmc.sample(jax.random.key(0), target, (1000,)), target)
    >>> dict(data.log_likelihood["y"].sizes)
    {'chain': 1, 'draw': 1000, 'rows': 3}
    """
    if not isinstance(draws, Draws):
        raise TypeError(f"Expected the Draws that a sampler returns, not {type(draws).__name__}.")
    if not isinstance(target, Target | None):
        raise TypeError(f"target must be a jaxmc.Target, not {type(target).__name__}.")
    if target and not target._observe and isinstance(target.log_density, Closure):
        raise ValueError(
            "This target has lost its numpyro model in jit, vmap or jax.tree.map. "
            "Pass the one that from_numpyro returns, called outside them."
        )
    if not is_concrete((draws, target)):
        raise TypeError("to_arviz needs values. Call it outside jit, vmap and grad.")
    shape = np.shape(draws.status)
    if len(shape) > 2:
        raise ValueError(f"ArviZ takes draws of shape [n] or [chains, n], not {list(shape)}.")
    raise_on_failure(draws.status, draws)
    _require("arviz", "to_arviz")
    from jaxmc.interop.arviz_data import convert

    def by_chain(leaf: np.ndarray) -> np.ndarray:
        return leaf.reshape(*(1, 1, *shape)[-2:], *leaf.shape[1:])

    count = math.prod(shape)
    flat = jax.tree.map(lambda a: np.asarray(a).reshape(count, *np.shape(a)[len(shape) :]), draws)
    drawn = {
        "posterior": dict(zip(leaf_names(flat.value), jax.tree.leaves(flat.value), strict=True)),
        "sample_stats": {"steps": flat.steps, "gumbel": flat.gumbel},
    }
    data, plates = {}, {}
    if target and target._observe:
        # The draws may well come from key(0) itself.
        key = jax.random.fold_in(jax.random.key(0), 2**31 - 1) if key is None else key
        data, rows, predicted, plates = target._observe(flat.value, as_key(key, "key=key"))
        drawn |= {"log_likelihood": rows, "posterior_predictive": predicted}
    groups = {name: {k: by_chain(v) for k, v in group.items()} for name, group in drawn.items()}
    return convert(groups | {"observed_data": data}, plates, options)
