"""An envelope without boxes for a ridge sum, from Barthe's (1998) proof of the Brascamp-Lieb bound.

docs/transport.md has the construction and its proof. `fit` chooses the centre, precisions and
tilts, `hulls` bounds each term, `maps` turns those bounds into maps to the normal, `solve` inverts
their sum for a proposal, and `envelope` puts them behind the protocol. Only `hulls` and `maps`
carry the bound: any fit is exact.
"""
