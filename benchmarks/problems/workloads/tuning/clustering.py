"""A mixture on `torch.distributions`, and k-means."""

import math

import torch
from torch import distributions as dist

from ..methods import adam, starts
from ..workload import Workload


def wine_mixture() -> Workload:
    """Five diagonal Gaussians for 178 wines. A prior on the variances forbids collapse."""
    from sklearn.datasets import load_wine

    wines = torch.tensor(load_wine().data).float()
    wines = (wines - wines.mean(0)) / wines.std(0)
    count, shape, rate = 5, 2.0, 1.0

    def loss(free):
        scales = free["log_scales"].exp()
        parts = dist.Independent(dist.Normal(free["means"], scales), 1)
        mixture = dist.MixtureSameFamily(dist.Categorical(logits=free["logits"]), parts)
        prior = dist.InverseGamma(shape, rate).log_prob(scales**2).sum()
        return -mixture.log_prob(wines).sum() - prior

    def initialiser():
        means = wines[torch.randperm(len(wines))[:count]]
        return {"logits": torch.zeros(count), "means": means, "log_scales": torch.zeros_like(means)}

    def expectation_maximisation(report):
        for free in starts(x0, initialiser):
            last = math.inf
            for _ in range(500):
                scales = free["log_scales"].exp()
                parts = dist.Normal(free["means"], scales, validate_args=False)
                joint = parts.log_prob(wines[:, None]).sum(2) + free["logits"].log_softmax(0)
                prior = dist.InverseGamma(shape, rate, validate_args=False).log_prob(scales**2)
                value = -(joint.logsumexp(1).sum() + prior.sum()).item()
                report(value, free)
                if not value < last - 1e-3:
                    break
                last, shares = value, joint.softmax(1)
                sizes = shares.sum(0)[:, None]
                means = shares.T @ wines / sizes
                squares = shares.T @ wines**2 - sizes * means**2
                variances = (squares + 2 * rate) / (sizes + 2 * shape + 2)
                free = {
                    "logits": sizes[:, 0].log(),
                    "means": means,
                    "log_scales": variances.log() / 2,
                }

    x0 = initialiser()
    usual = {"em": expectation_maximisation, "adam": adam(loss, x0, initialiser, 0.1, 200)}
    return Workload(loss, x0, initialiser, usual=usual)


def digit_centres() -> Workload:
    """Twenty centres for 1,797 handwritten digits."""
    from sklearn.cluster import KMeans
    from sklearn.datasets import load_digits

    digits = torch.tensor(load_digits().data).float() / 16
    count = 20

    def loss(centres):
        return torch.cdist(digits, centres).min(1).values.square().mean()

    def initialiser():
        return digits[torch.randperm(len(digits))[:count]]

    def lloyd(report):
        for start in starts(x0, initialiser):
            fit = KMeans(count, init=start.numpy(), n_init=1).fit(digits.numpy())
            report(fit.inertia_ / len(digits), fit.cluster_centers_)

    x0 = initialiser()
    return Workload(loss, x0, initialiser, usual={"lloyd": lloyd})
