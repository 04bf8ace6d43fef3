"""PyPose: a pose graph from simulated odometry, with no guess of the path."""

import math

import torch
from torch import nn

from ..methods import starts
from ..workload import Workload


def pose_graph() -> Workload:
    """Two laps of a rising circle, with loop closures between the laps. The first pose is fixed."""
    import pypose as pp

    count, lap = 24, 12
    angle = torch.arange(count) * 2 * math.pi / lap
    position = torch.stack([2 * angle.sin(), 2 - 2 * angle.cos(), 0.1 * angle], 1)
    heading = pp.so3(angle[:, None] * torch.tensor([0.0, 0.0, 1.0])).Exp()
    truth = pp.SE3(torch.cat([position, heading.tensor()], 1))
    pairs = [(i, i + 1) for i in range(count - 1)] + [(i, i + lap) for i in range(0, lap, 3)]
    tails, heads = torch.tensor(pairs).T
    noise = 0.05 * torch.randn(len(pairs), 6, generator=torch.Generator().manual_seed(0))
    measured = truth[tails].Inv() @ truth[heads] @ pp.se3(noise).Exp()

    def errors(twists):
        nodes = torch.cat([pp.identity_SE3(1), twists.Exp()])
        return (measured.Inv() @ nodes[tails].Inv() @ nodes[heads]).Log().tensor()

    def loss(twists):
        return errors(twists).square().sum()

    def initialiser():
        return pp.randn_se3(count - 1, sigma=2.0)

    class Graph(nn.Module):
        def __init__(self, twists):
            super().__init__()
            self.twists = pp.Parameter(twists.clone())

        def forward(self):
            return errors(self.twists)

    def levenberg_marquardt(report):
        for start in starts(x0, initialiser):
            graph = Graph(start)
            optimiser = pp.optim.LM(graph, strategy=pp.optim.strategy.TrustRegion(radius=1e4))
            last = math.inf
            for _ in range(50):
                value = optimiser.step(()).item()
                report(value, graph.twists)
                if not value < 0.999 * last:
                    break
                last = value

    x0 = initialiser()
    return Workload(loss, x0, initialiser, usual={"lm": levenberg_marquardt})
