"""Fit 256 damped oscillations in one call. The frequency gives each fit many local minima."""

import math

import torch

import torch_cnmge

FITS = 256
device = "cuda" if torch.cuda.is_available() else "cpu"
t = torch.linspace(0, 4, 40, dtype=torch.float64, device=device)


def model(p):
    return p["amplitude"] * torch.exp(-p["decay"] * t) * torch.cos(p["frequency"] * t + p["phase"])


def loss(p, y):
    """Written for one fit. `t` is shared, so it is closed over; `y` is this fit's row of `args`."""
    return (model(p) - y).square().sum()


torch.manual_seed(0)
ranges = {"amplitude": (1, 3), "decay": (0.1, 0.8), "frequency": (1, 13), "phase": (-2.5, 2.5)}
truth = {name: t.new_empty(FITS).uniform_(*span) for name, span in ranges.items()}
data = torch.func.vmap(model)(truth) + 0.05 * t.new_empty(FITS, len(t)).normal_()

result = torch_cnmge.minimize_batch(
    loss,
    {name: t.new_ones(FITS) for name in truth},
    args=(data,),
    bounds=torch_cnmge.Bounds(
        lower={"amplitude": 0.1, "decay": 0, "frequency": 0.5, "phase": -math.pi},
        upper={"amplitude": 5, "decay": 2, "frequency": 15, "phase": math.pi},
    ),
)

print(result.message)
as_good = result.fun <= torch.func.vmap(loss)(truth, data)
print(f"{as_good.sum()} of {FITS} fit their data at least as well as the true parameters do.")
for name, values in result.x.items():
    print(f"{name:>9}: median error {(values - truth[name]).abs().median():.4f}")
