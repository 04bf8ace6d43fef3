"""The local solvers: each advances many independent lanes and knows nothing of populations."""
