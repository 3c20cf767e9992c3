"""Reads from a log density's program how it can be sampled without boxes in every coordinate.

The aim is to write it, for a few outer coordinates θ and many inner ones x, as

    log f = h(θ) + Σ_i g_i(a_i · x) - ½ Σ_r w_r(θ) (a_r · x - y_r(θ))² + b · x.

`graph` and `symbolic` give the program in a plain form, `dependence` says how each node depends
on x, `terms` takes the sum apart, `split` searches for θ, with `centring` for non-centred effects,
and `ridge_sum` evaluates the parts, with `families` for the Gaussian ones. A mistake here changes
the law. So each rewrite has its condition, and `envelopes/audit.py` holds the whole reading
against the user's own function.
"""
