"""Derivatives of quantities that come from a search, which autodiff cannot see through.

A `rule` gives the derivative by a surrogate, as one `linear` operation that is traced only if it is
used. No such rule is right if a parameter moves a jump: `jumps` finds the candidates in the `flow`
of a function, and `continuity` proves which are only kinks. `walls` gives the term of a flat one.
`pathwise` is the rule for one-dimensional draws, by `quadrature`, and `hamiltonian` for the rest.
"""
