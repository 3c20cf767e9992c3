"""Table 1 of the paper, as printed."""

#: The mean number of proposals, as `TABLE_1[problem, size][method]`. The size is `dim` or `n`.
TABLE_1: dict[tuple[str, int], dict[str, float]] = {
    ("clutter", 1): {"os_star": 9.34, "astar": 7.56},
    ("clutter", 2): {"os_star": 38.3, "astar": 33.0},
    ("clutter", 3): {"os_star": 130.0, "astar": 115.0},
    ("robust_regression", 10): {"os_star": 9.36, "astar": 6.77},
    ("robust_regression", 100): {"os_star": 40.6, "astar": 32.2},
    ("robust_regression", 1000): {"os_star": 180.0, "astar": 152.0},
    ("ising", 5): {"os_star": 4.37, "astar": 3.50},
    ("ising", 10): {"os_star": 19.8, "astar": 15.8},
}
