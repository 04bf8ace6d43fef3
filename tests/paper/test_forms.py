"""The published method takes the same steps with a dense, a sparse or a matrix-free Hessian."""

import pytest
import torch

from torch_cnmge import Options, minimize, minimize_batch, paper, suite
from torch_cnmge._api.arguments import read_task
from torch_cnmge._paper import forms

X0 = torch.linspace(0.3, 1.4, 90, dtype=torch.float64)
FUNCTIONS = {
    "diagonal": lambda x: (x**4 / 4 - x**2 / 2).sum(),
    "chain": lambda x: (x**3 / 3 - x).sum() + 0.2 * (x[1:] * x[:-1]).sum(),
    "hub": lambda x: (x**3 / 3 - x).sum() + 1e-3 * (x[0] * x.square()).sum(),
}


def trial_points(fun, **keywords):
    """Of eight rounds of Algorithm 2."""
    seen, at = [], forms.GradientField.at

    def noted(field, x, tags):
        seen.append(x.clone())
        return at(field, x, tags)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms.GradientField, "at", noted)
        found = paper.cnmdt(fun, X0, -X0[None], options=Options(max_steps=8), **keywords)
    return torch.cat(seen).unique_consecutive(dim=0), found.nfev + found.nhev


@pytest.mark.parametrize(("hess", "tolerance"), [(None, 1e-5), ("exact", 1e-10)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_sparse_hessian_gives_the_dense_iterates_for_less(name, hess, tolerance, monkeypatch):
    sparse, cost = trial_points(FUNCTIONS[name], hess=hess)
    monkeypatch.setattr(forms.GradientField, "find_band", lambda *_: None)
    dense, dense_cost = trial_points(FUNCTIONS[name], hess=hess)
    torch.testing.assert_close(sparse, dense, rtol=tolerance, atol=tolerance)
    assert len(dense) == 9 and cost < dense_cost / 3


def test_products_give_them_too():
    def coupled(x):
        return FUNCTIONS["chain"](x) + x.mean() ** 3

    free, dense = (trial_points(coupled, hess=hess)[0] for hess in ("hvp", "exact"))
    torch.testing.assert_close(free[-8:], dense[-8:], rtol=1e-6, atol=1e-6)


def test_a_dense_hessian_that_does_not_fit_is_never_formed():
    def bowl(x):
        return (x - 2).square().sum() + (x.sum() - 2 * len(x)) ** 2

    options = Options(max_memory=4e6, generations=1)
    result = minimize(bowl, X0.new_ones(1000), method="paper", options=options)
    assert result.success and (result.x - 2).abs().max() < 1e-6


def test_a_run_with_a_sparse_hessian_resumes_bit_for_bit(tmp_path):
    problem = suite.get("molecular_energy", 70)

    def run(solves, checkpoint=None):
        keywords = {"callback": lambda result: result.nit == solves, "checkpoint": checkpoint}
        return minimize(problem.fun, problem.x0, method="paper", **keywords)

    run(2, tmp_path / "run.pt")
    resumed, whole = run(4, tmp_path / "run.pt"), run(4)
    assert torch.equal(resumed.x, whole.x) and resumed.nfev == whole.nfev


def test_chance_couplings_do_not_hide_a_band():
    problem = suite.get("dixmaank")
    field = forms.Forms(read_task(problem.fun, problem.x0).open()).field()
    assert len(field.form.ordering.pattern.edges[0]) == 2 * problem.n - 1


def test_a_batch_shares_one_pattern():
    def chain(x, centre):
        return (x - centre).square().sum() + x.diff().square().sum()

    centres, options = X0.new_tensor([2, -3, 5]), Options(generations=1, max_steps=40)
    result = minimize_batch(
        chain, X0.expand(3, -1), args=(centres,), method="paper", options=options
    )
    assert (result.x - centres[:, None]).abs().max() < 1e-5
