"""Losses on minibatches, random losses, and losses on manifolds, each with a held-out measure.

The split was made before the solver met any of them. Nothing in the solver is tuned on `REPORT`.
A target is a little above the lowest held-out loss known. For `REPORT`, Adam alone found that.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset


@dataclass(frozen=True)
class Training:
    """`fun` takes a batch after x if there are `batches`. `start` draws from torch's generator."""

    fun: Callable[..., Tensor]
    start: Callable[[], Any]
    held_out: Callable[[Any], Tensor]
    target: float
    batches: Iterable | None = None
    is_on_manifold: bool = False


class Slices:
    """Shuffled minibatches without a DataLoader's cost for each row, as a careful user writes."""

    def __init__(self, size: int, *tensors: Tensor) -> None:
        self._size, self._tensors = size, tensors

    def __len__(self) -> int:
        return math.ceil(len(self._tensors[0]) / self._size)

    def __iter__(self):
        order = torch.randperm(len(self._tensors[0]))
        for start in range(0, len(order), self._size):
            yield [tensor[order[start : start + self._size]] for tensor in self._tensors]


def _normal(seed: int) -> Callable[..., Tensor]:
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator)


def _on_fixed_draws(fun: Callable[..., Tensor], *args: Any) -> Callable[[Any], Tensor]:
    def held_out(x):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return fun(x, *args)

    return held_out


def regression() -> Training:
    """A million rows of 40 correlated features."""
    normal = _normal(0)
    x = normal(1_020_000, 40) @ (torch.eye(40) + 0.1 * normal(40, 40))
    y = x @ normal(40) + 2 + normal(len(x))

    def loss(layer, batch):
        return functional.mse_loss(layer(batch[0])[:, 0], batch[1])

    held_out = lambda layer: loss(layer, (x[:20_000], y[:20_000]))  # noqa: E731
    return Training(
        loss, lambda: nn.Linear(40, 1), held_out, 1.012, Slices(256, x[20_000:], y[20_000:])
    )


def digits() -> Training:
    """scikit-learn's 8 x 8 digits, through a DataLoader, with weight decay."""
    from sklearn.datasets import load_digits

    x, y = map(torch.from_numpy, load_digits(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    x, y = (x / 16).float()[order], y[order]

    def loss(net, batch):
        decay = sum(p.square().sum() for p in net.parameters())
        return functional.cross_entropy(net(batch[0]), batch[1]) + 1e-4 * decay

    start = lambda: nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))  # noqa: E731
    held_out = lambda net: functional.cross_entropy(net(x[:400]), y[:400])  # noqa: E731
    return Training(
        loss, start, held_out, 0.07, DataLoader(TensorDataset(x[400:], y[400:]), 64, True)
    )


def mixture() -> Training:
    """A mean-field posterior for the centres of eight uneven clusters, by a reparametrised ELBO."""
    normal = _normal(1)
    sizes = torch.tensor([80, 60, 40, 30, 15, 12, 10, 9])
    points = (5 * normal(8, 2)).repeat_interleave(sizes, 0) + 0.5 * normal(256, 2)

    def elbo(q, draws=1):
        centres = q["mean"] + q["log_sd"].exp() * torch.randn(draws, 8, 2)
        closeness = -2 * (points[:, None] - centres[:, None]).square().sum(3)
        fit = (closeness + q["logits"].log_softmax(0)).logsumexp(2).sum(1).mean()
        divergence = (q["mean"].square() + (2 * q["log_sd"]).exp()) / 50 - q["log_sd"]
        return divergence.sum() - fit

    def start():
        return {
            "mean": 3 * torch.randn(8, 2),
            "log_sd": torch.full((8, 2), -1.0),
            "logits": torch.zeros(8),
        }

    return Training(elbo, start, _on_fixed_draws(elbo, 200), 768.0)


def waves() -> Training:
    """Two tones in 200,000 noisy samples."""
    normal = _normal(2)
    t = 6 * torch.special.ndtr(normal(210_000))

    def model(p, t):
        return p[0] * torch.sin(p[1] * t + p[2]) + p[3] * torch.sin(p[4] * t + p[5])

    y = model(torch.tensor([1.0, 7.3, 0.4, 0.6, 3.1, -1.0]), t) + 0.3 * normal(len(t))
    loss = lambda p, batch: (model(p, batch[0]) - batch[1]).square().mean()  # noqa: E731
    start = lambda: torch.randn(6) * torch.tensor([1.0, 4, 1, 1, 4, 1])  # noqa: E731
    held_out = lambda p: loss(p, (t[:10_000], y[:10_000]))  # noqa: E731
    return Training(loss, start, held_out, 0.093, Slices(128, t[10_000:], y[10_000:]))


def charges() -> Training:
    """Thomson's problem for 60 charges, on geoopt's spheres. Its lowest energy is 1543.8304."""
    import geoopt

    first, second = torch.triu_indices(60, 60, 1)
    energy = lambda x: (x[first] - x[second]).square().sum(1).rsqrt().sum()  # noqa: E731
    start = lambda: geoopt.ManifoldParameter(geoopt.Sphere().random(60, 3, dtype=torch.float64))  # noqa: E731
    return Training(energy, start, energy, 1543.832, is_on_manifold=True)


def ratings() -> Training:
    """A matrix of 200 x 150 and rank 4, from 12,000 noisy entries."""
    normal, generator = _normal(3), torch.Generator().manual_seed(3)
    places = torch.randperm(200 * 150, generator=generator)[:15_000]
    rows, columns = places // 150, places % 150
    values = (normal(200, 4) @ normal(4, 150))[rows, columns] + 0.3 * normal(len(places))

    def loss(factors, batch):
        predicted = (factors["rows"][batch[0]] * factors["columns"][batch[1]]).sum(1)
        return (predicted - batch[2]).square().mean()

    start = lambda: {"rows": 0.1 * torch.randn(200, 4), "columns": 0.1 * torch.randn(150, 4)}  # noqa: E731
    held_out = lambda factors: loss(factors, (rows[:3000], columns[:3000], values[:3000]))  # noqa: E731
    return Training(
        loss, start, held_out, 0.099, Slices(256, rows[3000:], columns[3000:], values[3000:])
    )


def flow() -> Training:
    """Four affine coupling layers on scikit-learn's two moons."""
    from sklearn.datasets import make_moons

    x = torch.from_numpy(make_moons(24_000, noise=0.1, random_state=0)[0]).float()

    def loss(layers, batch):
        a, b, volume = *batch[0].split(1, dim=1), 0.0
        for layer in layers:
            log_scale, shift = layer(a).split(1, dim=1)
            a, b, volume = b * log_scale.tanh().exp() + shift, a, volume + log_scale.tanh()
        return ((a.square() + b.square()) / 2 - volume).mean() + math.log(2 * math.pi)

    def start():
        return nn.ModuleList(
            nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2)) for _ in range(4)
        )

    return Training(
        loss, start, lambda layers: loss(layers, [x[:4000]]), 1.18, Slices(128, x[4000:])
    )


def policy() -> Training:
    """A network that swings a weak pendulum upright, through 30 noisy steps."""

    def cost(net, episodes=16):
        angle, speed, total = math.pi + 0.3 * torch.randn(episodes), torch.zeros(episodes), 0.0
        for _ in range(30):
            torque = net(torch.stack([angle.cos(), angle.sin(), speed / 3], 1))[:, 0].tanh()
            speed = speed + 0.2 * (3 * angle.sin() + 2 * torque) + 0.03 * torch.randn(episodes)
            angle = angle + 0.2 * speed
            total = total + 1 - angle.cos() + 0.02 * torque.square()
        return total.mean()

    start = lambda: nn.Sequential(nn.Linear(3, 12), nn.Tanh(), nn.Linear(12, 1))  # noqa: E731
    return Training(cost, start, _on_fixed_draws(cost, 1000), 38.0)


def varimax() -> Training:
    """The sparsest frame of six directions for a mixture of twelve sources, on geoopt's Stiefel."""
    import geoopt

    normal = _normal(4)
    sources = normal(300, 12).double() ** 3
    x = (sources / sources.std(0)) @ torch.linalg.qr(normal(12, 12).double()).Q
    loss = lambda frame: -(x @ frame).pow(4).mean()  # noqa: E731
    start = lambda: geoopt.ManifoldParameter(geoopt.Stiefel().random(12, 6, dtype=torch.float64))  # noqa: E731
    return Training(loss, start, loss, -83.01, is_on_manifold=True)


def tree() -> Training:
    """The distances in a binary tree of 15 nodes, in geoopt's Poincaré disc."""
    import geoopt

    def steps_between(a: int, b: int) -> int:
        return 0 if a == b else 1 + steps_between(min(a, b), max(a, b) // 2)

    ball, (first, second) = geoopt.PoincareBall(), torch.triu_indices(15, 15, 1)
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    wanted = torch.tensor([steps_between(a + 1, b + 1) for a, b in pairs], dtype=torch.float64)
    stress = lambda x: (ball.dist(x[first], x[second]) / wanted - 1).square().mean()  # noqa: E731
    start = lambda: geoopt.ManifoldParameter(0.1 * torch.randn(15, 2, dtype=torch.float64), ball)  # noqa: E731
    return Training(stress, start, stress, 0.0039, is_on_manifold=True)


TUNING = {build.__name__: build for build in (regression, digits, mixture, waves, charges)}
REPORT = {build.__name__: build for build in (ratings, flow, policy, varimax, tree)}
