"""Block sizes, tuned on CPU. They change the speed of a draw and never its law."""

import jax

# Rows of up to this many classes are drawn from directly, at a cost of its square.
SHORT_ROW = 16

# A block holds a power of two of neighbouring logits, between these limits.
MIN_BLOCK = 32
MAX_BLOCK = 256

# A block is folded into this many running results, about one vector register's worth.
LANES = 16

# Blocks pay when the ones that are opened hold at most this share of a row.
MAX_OPENED_SHARE = 0.25

# Whether XLA vectorises a long maximum on CPU. Where it does not, folding is 40 times faster.
VECTORISED_MAXIMUM = jax.__version_info__ >= (0, 10)
