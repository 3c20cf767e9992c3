"""Derivatives of quantities that come from a search, which autodiff cannot see through.

A `rule` gives the derivative by a surrogate, as one `linear` operation that is traced only if it is
used. `jumps` finds, in the `flow` of a function, where no such rule is right. `pathwise` is the
rule for one-dimensional draws, by `quadrature`.
"""
