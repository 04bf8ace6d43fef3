"""torchdiffeq: a recharge oscillator for twelve years of Pacific sea temperatures (NOAA)."""

import torch
from torch import nn

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload


class Oscillator(nn.Module):
    """Temperature and stored heat drive each other, and warm and cold spells may differ."""

    def __init__(self):
        super().__init__()
        self.frequency = nn.Parameter(0.5 + 3 * torch.rand(()))  # Periods of 2 to 12 years.
        self.growth = nn.Parameter(0.1 * torch.randn(()))
        self.skew = nn.Parameter(0.1 * torch.randn(()))
        self.first = nn.Parameter(0.5 * torch.randn(2))

    def forward(self, t, state):
        warmth, heat = state
        feedback = self.growth * warmth + self.skew * warmth**2 - 0.1 * warmth**3
        return torch.stack([self.frequency * heat + feedback, -self.frequency * warmth])


def build() -> Workload:
    from statsmodels.datasets import elnino
    from torchdiffeq import odeint

    monthly = torch.tensor(elnino.load().data.to_numpy()[:, 1:], dtype=torch.float32)
    anomalies = (monthly - monthly.mean(0))[13:25].reshape(-1, 3).mean(1)  # Quarters, 1963 to 1974.
    years = torch.arange(len(anomalies)) / 4

    def loss(model):
        path = odeint(model, model.first, years, method="rk4")
        return nn.functional.mse_loss(path[:, 0], anomalies)

    x0 = Oscillator()
    usual = adam_and_lbfgs(loss, x0, Oscillator, rate=0.05, steps=100)
    return Workload(loss, x0, Oscillator, usual=usual)


ENTRY = Entry("el-nino", "torchdiffeq", build, best_known=0.39231, tolerance=0.002)
