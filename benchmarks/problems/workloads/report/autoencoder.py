"""A plain network: a tanh autoencoder with weight decay, on Californian school districts."""

import torch
from torch import nn

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload


def initialiser():
    encoder = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Linear(8, 2))
    decoder = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 12))
    return nn.Sequential(encoder, decoder)


def build() -> Workload:
    from sklearn.preprocessing import scale
    from statsmodels.datasets import star98

    districts = torch.tensor(scale(star98.load().exog.to_numpy()[:, :12]), dtype=torch.float32)

    def loss(network):
        decay = sum(weights.square().sum() for weights in network.parameters())
        return nn.functional.mse_loss(network(districts), districts) + 1e-4 * decay

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.01, steps=3000)
    return Workload(loss, x0, initialiser, usual=usual)


ENTRY = Entry("autoencoder", "torch.nn", build, best_known=0.32269, tolerance=0.002)
