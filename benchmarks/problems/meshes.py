"""Random energies of a field or a path on a mesh. No minimum is known in closed form.

Each function draws from torch's global generator, and returns the energy and its start.
"""

import math

import torch
from torch.nn.functional import pad

N = 500  # Points of a mesh.


def stretch(u):
    return (pad(u, (1, 1)).diff() * N).square().mean()


def phase_field():
    """A double well in a random field, whose minima differ in their interfaces."""
    waves = torch.arange(1, 13)[:, None] * torch.linspace(0, math.pi, N + 2)[1:-1]
    field = 0.05 * torch.randn(12) @ waves.sin()
    return lambda u: 5e-5 * stretch(u) + ((1 - u * u) ** 2 / 4 - field * u).mean(), torch.zeros(N)


def polymer():
    """A directed polymer in a random potential."""
    a, b, phase = torch.randn(3, 8, 1) * torch.tensor([8.0, 4.0, 3.0]).view(3, 1, 1)
    phase = phase + a * torch.linspace(0, 1, N)
    return lambda u: 0.02 * stretch(u) + (b * u + phase).cos().sum(0).mean(), torch.zeros(N)


def path(points=200):
    """The way from (0, 0) to (1, 0) past soft obstacles."""
    obstacles = torch.rand(14, 2) * torch.tensor([0.8, 0.9]) + torch.tensor([0.1, -0.45])
    line = torch.linspace(0, 1, points + 2)[:, None] * torch.tensor([1.0, 0.0])

    def cost(z):
        length = torch.cat([line[:1], z, line[-1:]]).diff(dim=0).square().sum() * points
        return length + 30 * (-(z[:, None] - obstacles).square().sum(2) / 0.008).exp().sum(1).mean()

    return cost, line[1:-1]


ENERGIES = {energy.__name__: energy for energy in (phase_field, polymer, path)}
