"""Pyro: the posterior mode of a hidden Markov model, and a variational regression."""

import torch
from torch.distributions import biject_to, constraints

from ..methods import adam_and_lbfgs, starts
from ..workload import Workload


def hidden_markov() -> Workload:
    """Four regimes of quarterly growth and inflation in the United States, 1959 to 2009."""
    import pyro
    import pyro.distributions as dist
    from statsmodels.datasets import macrodata

    table = macrodata.load_pandas().data
    growth = torch.tensor(table["realgdp"].to_numpy()).log().diff()
    series = torch.stack([growth, torch.tensor(table["infl"].to_numpy())[1:]], 1).float()
    series = (series - series.mean(0)) / series.std(0)
    states = 4

    def model():
        with pyro.plate("states", states):
            moves = pyro.sample("moves", dist.Dirichlet(torch.full((states,), 1.5)))
            means = pyro.sample("means", dist.Normal(torch.zeros(2), 2.0).to_event(1))
            scales = pyro.sample("scales", dist.LogNormal(torch.zeros(2), 0.5).to_event(1))
        emission = dist.Normal(means, scales).to_event(1)
        chain = dist.DiscreteHMM(torch.zeros(states), moves.log(), emission)
        pyro.sample("series", chain, obs=series)

    def loss(free):
        values = {
            "moves": biject_to(constraints.simplex)(free["moves"]),
            "means": free["means"],
            "scales": free["scales"].exp(),
        }
        return -pyro.poutine.trace(pyro.condition(model, values)).get_trace().log_prob_sum()

    def initialiser():
        return {
            "moves": 0.5 * torch.randn(states, states - 1),
            "means": torch.randn(states, 2),
            "scales": 0.1 * torch.randn(states, 2),
        }

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.1, steps=200)
    return Workload(loss, x0, initialiser, usual=usual)


def variational_regression() -> Workload:
    """A mean-field guide for a Student's t regression on Brownlee's stack loss data."""
    import pyro
    import pyro.distributions as dist
    from pyro.infer import SVI, Trace_ELBO
    from statsmodels.datasets import stackloss

    table = torch.tensor(stackloss.load_pandas().data.to_numpy()).float()
    lost, inputs = table[:, 0], table[:, 1:]
    inputs = (inputs - inputs.mean(0)) / inputs.std(0)

    def model(_):
        level = pyro.sample("level", dist.Normal(0.0, 20.0))
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(3), 10.0).to_event(1))
        noise = pyro.sample("noise", dist.HalfNormal(5.0))
        with pyro.plate("days", len(lost)):
            mean = level + (inputs * slopes).sum(-1)
            pyro.sample("lost", dist.StudentT(4.0, mean, noise), obs=lost)

    def guide(free):
        centre, spread = free["centre"], free["log_spread"].exp()
        pyro.sample("level", dist.Normal(centre[0], spread[0]))
        pyro.sample("slopes", dist.Normal(centre[1:4], spread[1:4]).to_event(1))
        pyro.sample("noise", dist.LogNormal(centre[4], spread[4]))

    def loss(free):
        return Trace_ELBO().differentiable_loss(model, guide, free)

    def score(free):
        elbo = Trace_ELBO(num_particles=4000, vectorize_particles=True, max_plate_nesting=1)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(0)
            return elbo.loss(model, guide, free)

    def initialiser():
        return {"centre": torch.randn(5), "log_spread": torch.full((5,), 0.1).log()}

    def svi(report):
        for start in starts(x0, initialiser):
            pyro.clear_param_store()

            def stored(start=start):
                return {name: pyro.param(name, value.clone()) for name, value in start.items()}

            optimiser = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.997})
            inference = SVI(model, lambda _: guide(stored()), optimiser, Trace_ELBO())
            for _ in range(1500):
                report(inference.step(None), dict(pyro.get_param_store().named_parameters()))

    x0 = initialiser()
    return Workload(loss, x0, initialiser, {"samples": 32}, {"svi": svi}, score)
