"""A small network with sine activations, fitted where Adam sticks in a local minimum.

The data come from a network of the same shape, so the lowest loss is zero.
"""

import copy

import torch
from torch import nn

import torch_cnmge


class Sine(nn.Module):
    def forward(self, x):
        return x.sin()


torch.manual_seed(0)
inputs = torch.linspace(-3, 3, 48, dtype=torch.float64).unsqueeze(1)
targets = (2.5 * inputs + 1).sin() + 0.5 * (6 * inputs).sin()
model = nn.Sequential(nn.Linear(1, 2), Sine(), nn.Linear(2, 1)).double()


def loss(network):
    return (network(inputs) - targets).square().mean()


trained = copy.deepcopy(model)
adam = torch.optim.Adam(trained.parameters(), lr=0.03)
for step in range(1, 1501):
    adam.zero_grad()
    loss(trained).backward()
    adam.step()
    if step % 500 == 0:
        print(f"Adam, {step:>4} steps: loss {loss(trained):.6f}")

# The module is the start, and is left as it is. `result.x` is a dict by parameter name.
result = torch_cnmge.minimize(loss, model, target=1e-14)
model.load_state_dict(result.x)
print(f"torch_cnmge:      loss {loss(model):.6f}")

frequencies = model[0].weight.abs().flatten().sort().values
print(f"frequencies {frequencies[0]:.4f} and {frequencies[1]:.4f}, true 2.5000 and 6.0000")
