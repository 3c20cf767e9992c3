"""Boxes in a few outer coordinates θ, such as scales, and transport in the inner ones x.

`axes` has the coordinates that are cut, `inner` bounds the integral over x for one choice of the
Gaussian rows' precisions, `cells` puts that bound under a plane, and `envelope` refines and draws.
"""
