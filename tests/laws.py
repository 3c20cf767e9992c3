"""Statistical checks. Each raises a false alarm with probability at most `FALSE_ALARM`.

Seeds are fixed, so a check that passes keeps passing. `test_laws.py` shows that each one fails
on a sampler that is slightly wrong.
"""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5


def assert_mean(samples, expected, atol=0.0):
    """A z-test along axis 0. `atol` allows for the error of the reference value."""
    samples = np.asarray(samples, np.float64)
    mean = samples.mean(0)
    stderr = samples.std(0, ddof=1) / np.sqrt(len(samples))
    limit = stats.norm.isf(FALSE_ALARM / (2 * mean.size)) * stderr + atol
    assert np.all(np.abs(mean - np.asarray(expected)) <= limit), f"{mean} != {expected} ± {limit}"


def assert_cdf(samples, cdf):
    """A Kolmogorov-Smirnov test."""
    p_value = stats.kstest(np.asarray(samples, np.float64).ravel(), cdf).pvalue
    assert p_value > FALSE_ALARM, f"KS p-value {p_value}"


def assert_frequencies(outcomes, probabilities):
    """A chi-squared test of indices into `probabilities`; rare outcomes are pooled."""
    probabilities = np.asarray(probabilities, np.float64).ravel()
    counts = np.bincount(np.asarray(outcomes).ravel(), minlength=len(probabilities))
    assert not counts[probabilities == 0].any(), "an impossible outcome was drawn"
    expected = counts.sum() * probabilities / probabilities.sum()
    order = np.argsort(expected)
    pooled = max(np.count_nonzero(expected < 10), np.searchsorted(expected[order].cumsum(), 10) + 1)
    counts, expected = (
        np.r_[a[order[:pooled]].sum(), a[order[pooled:]]] for a in (counts, expected)
    )
    assert len(counts) > 1, "too few draws or outcomes for a test"
    p_value = stats.chisquare(counts, expected).pvalue
    assert p_value > FALSE_ALARM, f"chi-squared p-value {p_value}"


def assert_independent(first, second, bins=4):
    """A chi-squared test on the table of quantile bins."""

    def binned(samples):
        samples = np.asarray(samples, np.float64).ravel()
        return np.searchsorted(np.quantile(samples, np.arange(1, bins) / bins), samples)

    table = stats.contingency.crosstab(binned(first), binned(second)).count
    p_value = stats.chi2_contingency(table).pvalue
    assert p_value > FALSE_ALARM, f"independence p-value {p_value}"


def assert_gumbel(samples, log_z):
    assert_cdf(samples, stats.gumbel_r(log_z).cdf)
    assert_mean(np.ravel(samples), log_z + np.euler_gamma)
