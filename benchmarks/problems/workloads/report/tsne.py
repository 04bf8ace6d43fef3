"""An embedding: exact t-SNE of 190 tumours from the Wisconsin breast cancer data."""

import math

import torch

from ..methods import adam, starts
from ..workload import Entry, Workload

PERPLEXITY = 15


def affinities(data):
    """Return t-SNE's joint probabilities, with each point's width found by bisection."""
    distances = torch.cdist(data, data).square().fill_diagonal_(math.inf)
    high = torch.full((len(data), 1), 10.0)
    low = -high
    for _ in range(40):
        log_precision = (low + high) / 2
        neighbours = (-distances * log_precision.exp()).softmax(1)
        too_wide = torch.special.entr(neighbours).sum(1, keepdim=True) > math.log(PERPLEXITY)
        low = torch.where(too_wide, log_precision, low)
        high = torch.where(too_wide, high, log_precision)
    return (neighbours + neighbours.T) / (2 * len(data))


def build() -> Workload:
    from sklearn.datasets import load_breast_cancer
    from sklearn.preprocessing import scale

    tumours = torch.tensor(scale(load_breast_cancer().data[::3]))
    n = len(tumours)
    p = affinities(tumours).float().clamp(min=1e-12)
    others = ~torch.eye(n, dtype=torch.bool)

    def divergence(points):
        kernel = 1 / (1 + (points[:, None] - points).square().sum(2))
        q = kernel[others] / kernel[others].sum()
        return (p[others] * (p[others] / q).log()).sum()

    def initialiser():
        return 1e-4 * torch.randn(n, 2)

    x0 = initialiser()

    def exaggerated_descent(report):
        # The usual schedule: early exaggeration, momentum and a gain for each coordinate.
        entropy = torch.special.entr(p).sum()
        for points in starts(x0, initialiser):
            for exaggeration, momentum, steps in ((12, 0.5, 250), (1, 0.8, 750)):
                velocity, gains = torch.zeros(n, 2), torch.ones(n, 2)
                for _ in range(steps):
                    kernel = 1 / (1 + torch.cdist(points, points).square())
                    q = (kernel / (kernel.sum() - n)).fill_diagonal_(1e-12)
                    report(float(-(p * q.log()).sum() - entropy), points)
                    pull = 4 * (exaggeration * p - q) * kernel
                    gradient = pull.sum(1, keepdim=True) * points - pull @ points
                    gains = torch.where(velocity * gradient < 0, gains + 0.2, gains * 0.8)
                    gains = gains.clamp(min=0.01)
                    velocity = momentum * velocity - 50 * gains * gradient
                    points = points + velocity

    usual = {
        "exaggerated-descent": exaggerated_descent,
        "adam": adam(divergence, x0, initialiser, rate=0.5, steps=1000),
    }
    return Workload(divergence, x0, initialiser, usual=usual)


ENTRY = Entry("tsne", "torch", build, best_known=0.64017, tolerance=0.005)
