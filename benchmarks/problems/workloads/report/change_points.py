"""Pyro: a mean-field posterior for three regimes of the Nile's yearly flow, by a random ELBO."""

import torch

from ..methods import starts
from ..workload import Entry, Workload

SIZES = {"change": 2, "level": 3, "log_spread": 3}


def build() -> Workload:
    import pyro
    import pyro.distributions as dist
    from statsmodels.datasets import nile

    flow = torch.tensor(nile.load().data["volume"].to_numpy(), dtype=torch.float32)
    y = (flow - flow.mean()) / flow.std()
    time = torch.linspace(-2, 2, len(y))

    def model(params):
        change, level, log_spread = (
            pyro.sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1))
            for name, size in SIZES.items()
        )
        passed = torch.sigmoid((time[:, None] - change) / 0.05)
        mean = level[0] + passed @ level.diff()
        spread = torch.exp(log_spread[0] + passed @ log_spread.diff())
        with pyro.plate("years", len(y)):
            pyro.sample("flow", dist.Normal(mean, spread), obs=y)

    def guide(params):
        for name in SIZES:
            scale = params[f"{name}_log_scale"].exp()
            pyro.sample(name, dist.Normal(params[f"{name}_loc"], scale).to_event(1))

    elbo = pyro.infer.Trace_ELBO()

    def loss(params):
        return elbo.differentiable_loss(model, guide, params)

    def initialiser():
        # Means from the prior, and the scale of 0.1 that Pyro's own guides start with.
        params = {}
        for name, size in SIZES.items():
            params[f"{name}_loc"] = torch.randn(size)
            params[f"{name}_log_scale"] = torch.full((size,), 0.1).log()
        return params

    @torch.no_grad()
    def score(params):
        # The same ELBO on 2,000 fixed draws, with the prior's part in closed form.
        generator = torch.Generator().manual_seed(0)
        draws, divergence = [], 0.0
        for name, size in SIZES.items():
            loc, log_scale = params[f"{name}_loc"], params[f"{name}_log_scale"]
            noise = torch.randn(1000, size, generator=generator)
            draws.append(loc + log_scale.exp() * torch.cat([noise, -noise]))
            divergence += ((loc**2 + (2 * log_scale).exp() - 1) / 2 - log_scale).sum()
        change, level, log_spread = draws
        passed = torch.sigmoid((time[:, None] - change[:, None]) / 0.05)
        mean, log_sd = (v[:, :1] + (passed * v.diff()[:, None]).sum(2) for v in (level, log_spread))
        fit = dist.Normal(mean, log_sd.exp(), validate_args=False).log_prob(y)
        return float(divergence - fit.sum(1).mean())

    x0 = initialiser()

    def svi(report, steps=600):
        for start in starts(x0, initialiser):
            with pyro.get_param_store().scope():
                params = {name: pyro.param(name, value.clone()) for name, value in start.items()}

                def stored_guide(params):
                    guide({name: pyro.param(name) for name in params})

                optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / steps)})
                inference = pyro.infer.SVI(model, stored_guide, optimiser, elbo)
                for _ in range(steps):
                    report(inference.step(params), params)

    return Workload(loss, x0, initialiser, {"samples": 16}, {"svi": svi}, score)


ENTRY = Entry("change-points", "Pyro", build, best_known=129.87, tolerance=0.3)
