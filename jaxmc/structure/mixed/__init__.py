"""Reads a linear mixed model, given the outer coordinates that `split` has found.

`formulas` takes the small functions of θ apart, `expansion` multiplies θ out of the linear forms,
`grouping` guesses the factors from shapes, and `design` checks that guess on the data and gives
the arrays. The law rests on all but `grouping`.
"""
