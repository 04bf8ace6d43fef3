"""Many fits of a damped oscillation, each to its own noisy samples.

A fit is solved when its loss is within a relative 1e-6 of the minimum beside the true parameters.
"""

import math
import time
from dataclasses import dataclass

import torch

import torch_cnmge

# Amplitude, decay, frequency and phase: the box, and the range of the true values.
LOWER, UPPER = (0.1, 0.0, 0.5, -math.pi), (5.0, 2.0, 15.0, math.pi)
TRUE_LOWER, TRUE_UPPER = (1.0, 0.1, 1.0, -2.5), (3.0, 0.8, 13.0, 2.5)
SAMPLES, DURATION, NOISE = 40, 4.0, 0.05


def curve(p, t):
    return p[..., 0:1] * torch.exp(-p[..., 1:2] * t) * torch.cos(p[..., 2:3] * t + p[..., 3:4])


def residuals(p, t, y):
    amplitude, decay, frequency, phase = p
    return amplitude * torch.exp(-decay * t) * torch.cos(frequency * t + phase) - y


@dataclass(frozen=True)
class Fits:
    t: torch.Tensor  # (fits, samples) random times
    y: torch.Tensor  # (fits, samples)
    x0: torch.Tensor  # (fits, 4) the middle of the box
    minimum: torch.Tensor  # (fits,)

    def solved(self, values) -> float:
        """The share of the first `len(values)` fits that reached their minimum."""
        values = torch.as_tensor(values, dtype=torch.float64).cpu()
        return float((values <= self.minimum[: len(values)] * (1 + 1e-6)).double().mean())


def make_fits(count: int = 512, seed: int = 0, device: str = "cpu") -> Fits:
    """Noisy samples of `count` oscillations, in float64."""
    generator = torch.Generator().manual_seed(seed)
    t = torch.empty(count, SAMPLES, dtype=torch.float64).uniform_(0, DURATION, generator=generator)
    low, high = t.new_tensor(TRUE_LOWER), t.new_tensor(TRUE_UPPER)
    truth = low + (high - low) * t.new_empty(count, 4).uniform_(generator=generator)
    # In pieces, so that making the data does not set the peak of memory.
    y = torch.cat(list(map(curve, truth.split(512), t.split(512))))
    for part in y.split(512):
        part += NOISE * torch.empty_like(part).normal_(generator=generator)
    pieces = (whole.split(512) for whole in (truth, t, y))
    minimum = torch.cat(list(map(_loss_after_gauss_newton, *pieces)))
    x0 = ((t.new_tensor(LOWER) + t.new_tensor(UPPER)) / 2).repeat(count, 1)
    return Fits(t.to(device), y.to(device), x0.to(device), minimum)


def _loss_after_gauss_newton(p, t, y):
    """The reference value of each fit, found without any of the solvers that are measured."""
    for _ in range(8):
        envelope, angle = torch.exp(-p[:, 1:2] * t), p[:, 2:3] * t + p[:, 3:4]
        even, odd = envelope * angle.cos(), -p[:, :1] * envelope * angle.sin()
        rows = torch.stack([even, -t * p[:, :1] * even, t * odd, odd], dim=1)
        p = p + torch.linalg.solve(rows @ rows.mT, (rows * (y - curve(p, t))[:, None]).sum(2))
    return (curve(p, t) - y).square().sum(1)


def solve_batch(fits: Fits, **keywords) -> torch_cnmge.Result:
    bounds = torch_cnmge.Bounds(LOWER, UPPER)
    return torch_cnmge.least_squares_batch(
        residuals, fits.x0, args=(fits.t, fits.y), bounds=bounds, **keywords
    )


def measure_batch(fits: Fits, **keywords) -> dict:
    """Time one call of `least_squares_batch`. `solved` counts fits."""
    start = time.perf_counter()
    result = solve_batch(fits, **keywords)
    values = result.fun.cpu()  # Waits for the device, so that the clock sees all the work.
    seconds = time.perf_counter() - start
    solved = round(fits.solved(values) * len(values))
    return {"solved": solved, "seconds": seconds, "evaluations": result.nfev}
