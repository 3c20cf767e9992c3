"""Programs as graphs, and the algebra on them that the bounds, the reader and autodiff share.

Each identity has its condition beside it. What is known of a node's range is passed in.
"""
