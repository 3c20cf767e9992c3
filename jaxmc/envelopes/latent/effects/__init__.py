"""The inside for linear mixed models, whose work grows with the levels and not with the rows.

`elimination` integrates the effects out and draws them, `model` gives the marginal of θ, and
`plane` bounds it over a box. `inside` joins them and guides the cuts. `method` bids, and judges a
proposal by that marginal before it draws the effects.
"""
