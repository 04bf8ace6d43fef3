"""Example 5.1 of the paper: Rosenbrock's function from (2, 2), by the published method."""

import torch

import torch_cnmge
from torch_cnmge import paper


def rosenbrock(x):
    # As in the paper's equation. Its listing swaps x(1) and x(2) in the first term.
    return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2


x0 = torch.tensor([2.0, 2.0], dtype=torch.float64)
result = torch_cnmge.minimize(rosenbrock, x0, method="paper")
print(f"The minimum found by CNMGE is {result.fun:.8f}, at {result.x.tolist()}.")

# The same, stage by stage.
points = paper.cnmdtm(rosenbrock, x0)
print(f"CNMDTM found {len(points)} stationary point in {points.nfev} evaluations.")
print(f"QGE went on from there to {paper.qge(rosenbrock, x0, points).fun:.8f}.")
