"""Every stationary point of the Müller-Brown potential, their connections, and a map."""

import torch_cnmge
from torch_cnmge import plot, suite

problem = suite.muller_brown()
points = torch_cnmge.stationary_points(problem.fun, problem.x0, bounds=problem.bounds)
print(points)

graph = points.connections()
print(graph)
print(f"The barrier from the lowest minimum to the next is {graph.barrier(0, 1):.4f}.")

ax = plot.contour(problem.fun, points, bounds=problem.bounds)
ax.figure.savefig("muller_brown.png", dpi=100)
