"""From what the search found to a kernel: its moves, P, step sizes and covariance."""
