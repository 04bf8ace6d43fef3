"""Plain `nn`: training a ReLU network, and fooling a classifier by moving its input."""

import functools

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..methods import adam_and_lbfgs, starts
from ..workload import Workload


def relu_regression() -> Workload:
    """One hidden layer with weight decay, on the diabetes data of Efron and others."""
    from sklearn.datasets import load_diabetes

    inputs, progress = (torch.tensor(part).float() for part in load_diabetes(return_X_y=True))
    inputs = inputs / inputs.std(0)
    progress = ((progress - progress.mean()) / progress.std())[:, None]

    def loss(network):
        decay = sum(parameter.square().sum() for parameter in network.parameters())
        return functional.mse_loss(network(inputs), progress) + 3e-3 * decay

    def initialiser():
        return nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1))

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.03, steps=2000)
    return Workload(loss, x0, initialiser, usual=usual)


def moved_digit() -> Workload:
    """The classifier's margin for one digit, over a turn of 30° and a shift of 3 pixels in 16."""
    classifier, image, label = _digit_classifier()
    upper = torch.tensor([30.0, 3.0, 3.0])
    others = torch.arange(10) != label

    def margin(move):
        angle, shift = move[0].deg2rad(), move[1:] / 8
        cos, sin = angle.cos(), angle.sin()
        matrix = torch.stack([cos, -sin, shift[0], sin, cos, shift[1]]).view(1, 2, 3)
        grid = functional.affine_grid(matrix, image.shape, align_corners=False)
        logits = classifier(functional.grid_sample(image, grid, align_corners=False))[0]
        return logits[label] - logits[others].max()

    def initialiser():
        return upper * (2 * torch.rand(3) - 1)

    def projected_gradient(report):
        for start in starts(x0, initialiser):
            move = start.clone()
            for step in range(30):
                value = margin(move.requires_grad_())
                report(value.item(), move)
                (slope,) = torch.autograd.grad(value, move)
                move = (move.detach() - 0.2 * 0.85**step * upper * slope.sign()).clamp(
                    -upper, upper
                )

    x0 = torch.zeros(3)
    return Workload(
        margin, x0, initialiser, {"bounds": (-upper, upper)}, {"pgd": projected_gradient}
    )


@functools.cache
def _digit_classifier() -> tuple[nn.Module, Tensor, int]:
    """Train in float64, so that rounding on another processor gives the same weights."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = torch.tensor(digits.images)[:, None] / 16
    images = functional.pad(functional.interpolate(images, 12, mode="bilinear"), [2] * 4)
    labels = torch.tensor(digits.target)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = nn.Sequential(
            *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Flatten(), nn.Linear(256, 32), nn.ReLU(), nn.Linear(32, 10)),
        ).double()
        optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
        for _ in range(400):
            batch = torch.randint(len(images) - 10, (32,))
            shifted = images[batch].roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3))
            optimiser.zero_grad()
            functional.cross_entropy(network(shifted), labels[batch]).backward()
            optimiser.step()
    return network.float().eval().requires_grad_(False), images[[-4]].float(), labels[-4].item()
