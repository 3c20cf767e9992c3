"""The linear assignment problem, by shortest augmenting paths (Jonker and Volgenant 1987).

optax has a solver, but it cannot run under `shard_map`, and it reports neither forbidden pairs nor
the dual prices from which the relaxation starts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Assignment(NamedTuple):
    """`scores[i, j] <= row_prices[i] + column_prices[j]`, with equality on the chosen pairs."""

    columns: Array  # [rows], the column of each row; -1 if none could be found
    row_prices: Array  # [rows]
    column_prices: Array  # [columns], 0 for a column that is left free


class _Path(NamedTuple):
    distances: Array  # [columns], the least loss at which each column can be reached
    via: Array  # [columns], the row from which it is reached
    settled: Array  # [columns]
    row: Array  # the row to go on from; -1 once a free column is reached
    column: Array
    reach: Array  # the distance of `column`


def best_assignment(scores: Array) -> Assignment:
    """Give each row of `scores[rows, columns]` its own column, for the largest total.

    There must be no more rows than columns. A pair at -inf is forbidden.
    """
    # Under shard_map, loop carries must vary across devices like the scores.
    zero_rows, zero_columns = jnp.zeros_like(scores[:, 0]), jnp.zeros_like(scores[0])
    row_ids, column_ids = (jnp.arange(n, dtype=jnp.int32) for n in scores.shape)

    def add_row(state: tuple[Assignment, Array], new: Array) -> tuple[tuple, None]:
        (columns, row_prices, column_prices), owners = state

        def extend(path: _Path) -> _Path:
            offers = path.reach + (row_prices[path.row] + column_prices - scores[path.row])
            better = ~path.settled & (offers < path.distances)
            distances = jnp.where(better, offers, path.distances)
            waiting = jnp.where(path.settled, jnp.inf, distances)
            column = waiting.argmin().astype(jnp.int32)
            settled = path.settled | (column_ids == column)
            via = jnp.where(better, path.row, path.via)
            return _Path(distances, via, settled, owners[column], column, waiting[column])

        nowhere = zero_columns.astype(jnp.int32)
        start = _Path(
            zero_columns + jnp.inf,
            nowhere,
            nowhere != 0,
            new + nowhere[0],
            nowhere[0],
            zero_rows[0],
        )
        path = lax.while_loop(lambda p: (p.row >= 0) & (p.reach < jnp.inf), extend, start)
        found = path.reach < jnp.inf

        rise = jnp.where(path.settled & found, path.reach - path.distances, 0)
        row_prices -= jnp.where(columns >= 0, rise[columns], 0)
        row_prices -= jnp.where((row_ids == new) & found, path.reach, 0)

        def hand_over(chain: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            column, columns, owners = chain
            row = path.via[column]
            return columns[row], columns.at[row].set(column), owners.at[column].set(row)

        chain = jnp.where(found, path.column, -1), columns, owners
        _, columns, owners = lax.while_loop(lambda chain: chain[0] >= 0, hand_over, chain)
        return (Assignment(columns, row_prices, column_prices + rise), owners), None

    empty = Assignment(zero_rows.astype(jnp.int32) - 1, zero_rows, zero_columns)
    return lax.scan(add_row, (empty, zero_columns.astype(jnp.int32) - 1), row_ids)[0][0]
