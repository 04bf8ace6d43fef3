"""The transition states of seven Lennard-Jones atoms, and their disconnectivity graph."""

import torch

import torch_cnmge
from torch_cnmge import plot


def squared_distances(atoms):
    first, second = torch.triu_indices(7, 7, 1)
    return (atoms[first] - atoms[second]).square().sum(1)


def energy(atoms):
    inverse_sixth = squared_distances(atoms) ** -3
    return 4 * (inverse_sixth**2 - inverse_sixth).sum()


def shape(atoms):
    """The same for every rotation, reflection and relabelling."""
    return squared_distances(atoms).sort().values


start = 0.8 * torch.randn(7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
# `patience=1` keeps this short. The default searches longer, so it misses fewer saddles.
saddles = torch_cnmge.stationary_points(energy, start, index=1, key=shape, patience=1)
graph = saddles.connections()
print(graph)
print(graph.minima)

ax = plot.disconnectivity(graph)
ax.set_ylabel("energy")
ax.figure.savefig("cluster_disconnectivity.png", dpi=100)
