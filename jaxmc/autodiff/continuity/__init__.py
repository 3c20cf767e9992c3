"""A symbolic proof that the two sides of a switch meet.

`proof` is the argument. It works on the scalar formula of one array element (`elements`), which
`formulas` and `algebra` bring to a normal form (`polynomials`).
"""
