"""A bounded perturbation: where three coloured spots of light most mislead a small classifier.

The classifier tells which of six parts of scikit-learn's china.jpg (by danielbuechele, CC BY 2.0) a
patch comes from.
"""

import torch
from torch import nn

from ..methods import starts
from ..workload import Entry, Workload

SIDE = 24


def train(photo):
    """Return a classifier of the photo's patches, the same for every seed."""
    patches = photo.unfold(1, SIDE, 2).unfold(2, SIDE, 2).permute(1, 2, 0, 3, 4)
    rows, columns = patches.shape[:2]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(
            nn.Conv2d(3, 8, 3, stride=2),
            nn.ReLU(),
            nn.Conv2d(8, 16, 3),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(256, 32),
            nn.ReLU(),
            nn.Linear(32, 6),
        ).double()  # Trained in float64, so that other machines get nearly the same weights.
        optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
        for _ in range(300):
            row, column = torch.randint(rows, (32,)), torch.randint(columns, (32,))
            part = 3 * (2 * row // rows) + 3 * column // columns
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(patches[row, column] - 0.5), part).backward()
            optimiser.step()
    return network.float().eval().requires_grad_(False)


def build() -> Workload:
    from sklearn.datasets import load_sample_image

    photo = torch.tensor(load_sample_image("china.jpg").copy()).permute(2, 0, 1).double() / 255
    photo = nn.functional.avg_pool2d(photo, 2)
    network = train(photo)
    image, label = photo[:, 140 : 140 + SIDE, 40 : 40 + SIDE].float(), 3
    axis = torch.linspace(0, 1, SIDE)
    phases = torch.arange(3) / 3

    def margin(spots):
        lit = image
        for down, across, hue in spots:
            glow = torch.exp(-((axis[:, None] - down) ** 2 + (axis - across) ** 2) / 0.01)
            colour = (1 + torch.cos(2 * torch.pi * (hue - phases))) / 2
            lit = lit + 0.6 * colour[:, None, None] * glow
        logits = network(lit.clamp(0, 1)[None] - 0.5)[0]
        return logits[label] - torch.cat([logits[:label], logits[label + 1 :]]).max()

    def initialiser():
        return torch.rand(3, 3)

    x0 = initialiser()

    def projected_adam(report, steps=60):
        for start in starts(x0, initialiser):
            spots = start.clone().requires_grad_()
            optimiser = torch.optim.Adam([spots], lr=0.05)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
            for _ in range(steps):
                optimiser.zero_grad()
                value = margin(spots)
                report(value.item(), spots)
                value.backward()
                optimiser.step()
                schedule.step()
                with torch.no_grad():
                    spots.clamp_(0, 1)

    usual = {"projected-adam": projected_adam}
    return Workload(margin, x0, initialiser, {"bounds": (0.0, 1.0)}, usual)


ENTRY = Entry("light-spots", "torch.nn", build, best_known=-5.7625, tolerance=0.05)
