"""torchdiffeq: the rates of two differential equations, by fixed and by adaptive steps."""

import torch
from torch import nn

from ..methods import adam_and_lbfgs
from ..workload import Workload

# Thousands of pelts traded by the Hudson's Bay Company, yearly from 1900 to 1920.
HARES = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1]
HARES += [40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNXES = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4]
LYNXES += [8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]

# Boys in bed each day, of 763: "Influenza in a boarding school", British Medical Journal, 1978.
IN_BED = [3.0, 8.0, 26.0, 76.0, 225.0, 298.0, 258.0, 233.0, 189.0, 128.0, 68.0, 29.0, 14.0, 4.0]


def predator_prey() -> Workload:
    """Lotka and Volterra's equations, with 40 steps of RK4."""
    from torchdiffeq import odeint

    pelts = torch.tensor([HARES, LYNXES]).T
    years = torch.arange(len(pelts), dtype=torch.float32)

    class Populations(nn.Module):
        def __init__(self):
            super().__init__()
            guess = torch.tensor([1.0, 0.05, 1.0, 0.05])
            self.log_rates = nn.Parameter(guess.log() + 0.5 * torch.randn(4))
            self.log_first = nn.Parameter(pelts[0].log())

        def forward(self, t, state):
            birth, predation, death, feeding = self.log_rates.exp()
            hares, lynxes = state
            return torch.stack(
                [hares * (birth - predation * lynxes), lynxes * (feeding * hares - death)]
            )

    def loss(model):
        path = odeint(model, model.log_first.exp(), years, method="rk4", options={"step_size": 0.5})
        return nn.functional.mse_loss(path, pelts)

    x0 = Populations()
    while not loss(x0).isfinite():  # Nobody would start from a guess that diverges.
        x0 = Populations()
    usual = adam_and_lbfgs(loss, x0, Populations, rate=0.05, steps=200)
    return Workload(loss, x0, Populations, usual=usual)


def epidemic() -> Workload:
    """Susceptible, infectious and bedridden shares of a school, by the default solver, dopri5."""
    from torchdiffeq import odeint

    observed = torch.tensor(IN_BED, dtype=torch.float64)
    days = torch.arange(len(observed) + 1, dtype=torch.float64)

    def loss(free):
        contact, onset, recovery = free[:3].exp()
        seeded = free[3].sigmoid()

        def change(t, state):
            susceptible, infectious, in_bed = state
            caught = contact * susceptible * infectious
            return torch.stack(
                [-caught, caught - onset * infectious, onset * infectious - recovery * in_bed]
            )

        first = torch.stack([1 - seeded, seeded, torch.zeros_like(seeded)])
        path = odeint(change, first, days, rtol=1e-5, atol=1e-7)
        return nn.functional.mse_loss(763 * path[1:, 2], observed)

    def initialiser():
        guess = torch.tensor([2.0, 0.5, 0.5, 1 / 763], dtype=torch.float64)
        return guess.log() + 0.5 * torch.randn_like(guess)

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.1, steps=200)
    return Workload(loss, x0, initialiser, usual=usual)
