"""An envelope without boxes for a ridge sum, from Barthe's (1998) proof of the Brascamp-Lieb bound.

docs/transport.md has the construction and its proof. `fit` has the conditions on the centre,
precisions and tilts, `hulls` bounds each term, `maps` turns those bounds into maps to the normal,
`bound` adds them up, `solve` inverts the maps' sum for a proposal, and `envelope` puts it all
behind the protocol. For many proposals, `tiles` lays out the sums, `descent` solves without
Jacobians, and `determinant` spares most of the rest. `terms` and `guess` only choose the fit, and
any fit is exact.
"""
