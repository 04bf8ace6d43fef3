"""The lowest arrangement of 13 atoms under the Lennard-Jones potential."""

import torch

import torch_cnmge

ATOMS, KNOWN = 13, -44.326801
first, second = torch.triu_indices(ATOMS, ATOMS, offset=1)


def energy(positions):
    """Written for one cluster of shape (ATOMS, 3). The search batches it."""
    inverse_sixth = (positions[first] - positions[second]).square().sum(-1) ** -3
    return 4 * (inverse_sixth * (inverse_sixth - 1)).sum()


start = torch.randn(ATOMS, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
# With no known energy, leave `target` out: the search then stops once it no longer improves.
result = torch_cnmge.minimize(energy, start, target=KNOWN)
print(f"energy {result.fun:.6f}, known {KNOWN}, after {result.nfev:,} evaluations")

# The answer is an icosahedron: one atom in the centre, and twelve at the same distance from it.
radii = (result.x - result.x.mean(0)).norm(dim=1).sort().values
print("distances from the centre:", " ".join(f"{radius:.3f}" for radius in radii))
