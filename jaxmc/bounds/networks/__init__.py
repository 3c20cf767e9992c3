"""Bounds on a neural network with a scalar output, taken as a whole.

`finding` picks the network out of a graph, `relaxations` puts each activation between two parallel
lines, and `passes` carries those lines forward and then backward through the layers.
`normalisation` has the one bound that needs no box.
"""
