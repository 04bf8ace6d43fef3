"""GPyTorch: a spectral mixture kernel for yearly sunspot numbers."""

import torch

from ..methods import adam_and_lbfgs
from ..workload import Workload


def spectral_mixture() -> Workload:
    import gpytorch
    from statsmodels.datasets import sunspots

    counts = torch.tensor(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()[-100:]).float()
    years = torch.linspace(0, 1, len(counts))
    activity = (counts - counts.mean()) / counts.std()

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(years, activity, gpytorch.likelihoods.GaussianLikelihood())
            self.level = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.SpectralMixtureKernel(num_mixtures=3)
            self.kernel.initialize_from_data(years, activity)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))

    def loss(model):
        evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return -evidence(model(years), activity)

    x0 = Model()
    usual = adam_and_lbfgs(loss, x0, Model, rate=0.1, steps=200)
    return Workload(loss, x0, Model, usual=usual)
