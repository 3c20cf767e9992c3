"""Cells in a few outer coordinates θ, such as scales, and an exact treatment of the inner ones x.

Each cell has a plane in θ, and a proposal density q(x | θ), such that

    f(θ, x) |dθ / du| ≤ exp(plane(u)) q(x | θ)        for every x, and every u in the cell.

`axes` has the coordinates u, and `cells` the protocol for what is inside a cell. For rows of fixed
directions, `inner` has two insides and `marginal` their plane. For rows that turn with θ, `curves`
has the inside and `projection` its bound. `envelope` draws. `refine` cuts the cells.
"""
