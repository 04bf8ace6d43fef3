"""GPyTorch: a trend and a drifting cycle in the turnover of electrical equipment (Eurostat)."""

import torch

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload


def build() -> Workload:
    import gpytorch
    from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
    from statsmodels.datasets import elec_equip

    turnover = torch.tensor(elec_equip.load().data.to_numpy()[-144:, 0], dtype=torch.float32)
    y = (turnover - turnover.mean()) / turnover.std()
    years = torch.arange(len(y)) / 12

    class SeasonalGP(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(years, y, gpytorch.likelihoods.GaussianLikelihood())
            self.level = gpytorch.means.ConstantMean()
            self.trend = ScaleKernel(MaternKernel(nu=2.5))
            self.cycle = ScaleKernel(PeriodicKernel() * RBFKernel())

        def forward(self, t):
            covariance = self.trend(t) + self.cycle(t)
            return gpytorch.distributions.MultivariateNormal(self.level(t), covariance)

    def loss(model):
        evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return -evidence(model(years), y)

    def initialiser():
        model = SeasonalGP()
        for raw in model.parameters():
            torch.nn.init.normal_(raw)
        return model

    x0 = SeasonalGP()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.1, steps=200)
    return Workload(loss, x0, initialiser, usual=usual)


ENTRY = Entry("seasonal-gp", "GPyTorch", build, best_known=0.01717, tolerance=0.002)
