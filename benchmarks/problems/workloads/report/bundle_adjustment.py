"""PyPose: cameras and points from six simulated views of 20 atoms of ASE's C60."""

import torch

from ..methods import starts
from ..workload import Entry, Workload

VIEWS, POINTS, DISTANCE = 6, 20, 4.0


def build() -> Workload:
    import pypose as pp
    from ase.build import molecule

    generator = torch.Generator().manual_seed(0)
    scene = torch.tensor(molecule("C60").positions[::3] / 3.5, dtype=torch.float32)
    intrinsics = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
    ahead = torch.tensor([0, 0, DISTANCE]).expand(VIEWS, 3)
    turns = pp.so3(0.7 * torch.randn(VIEWS, 3, generator=generator)).Exp()
    cameras = pp.SE3(torch.cat([ahead, turns.tensor()], dim=1))
    pixels = pp.point2pixel(scene, intrinsics, cameras)
    pixels += torch.randn(pixels.shape, generator=generator)

    def residuals(poses, points):
        return pp.reprojerr(points, pixels, intrinsics, poses.Exp())

    def loss(x):
        return residuals(x["poses"], x["points"]).square().sum()

    def initialiser():
        # Every camera looks roughly at a small cloud of points.
        poses = torch.cat([ahead, 0.3 * torch.randn(VIEWS, 3)], dim=1)
        return {"poses": pp.se3(poses), "points": 0.3 * torch.randn(POINTS, 3)}

    class Bundle(torch.nn.Module):
        def __init__(self, start):
            super().__init__()
            self.poses = pp.Parameter(start["poses"].clone())
            self.points = torch.nn.Parameter(start["points"].clone())

        def forward(self, _):
            return residuals(self.poses, self.points)

    x0 = initialiser()

    def levenberg_marquardt(report):
        for start in starts(x0, initialiser):
            bundle = Bundle(start)
            optimiser = pp.optim.LM(bundle, strategy=pp.optim.strategy.TrustRegion(radius=1e2))
            last = float("inf")
            for _ in range(50):
                value = float(optimiser.step(pixels))
                report(value, dict(bundle.named_parameters()))
                if not value < last * (1 - 1e-3):
                    break
                last = value

    return Workload(loss, x0, initialiser, usual={"lm": levenberg_marquardt})


ENTRY = Entry("bundle-adjustment", "PyPose", build, best_known=120.5315, tolerance=0.1)
