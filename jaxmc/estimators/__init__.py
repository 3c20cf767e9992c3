"""Unbiased estimates from exact draws, with unbiased gradients."""

from jaxmc.estimators.estimates import Estimate, entropy, expectation, log_normalizer

__all__ = ["Estimate", "entropy", "expectation", "log_normalizer"]
