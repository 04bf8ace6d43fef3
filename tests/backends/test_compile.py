"""`compile=True` where it means `torch.compile`, with a backend that only counts graphs."""

import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, open_gate, wells
from torch import nn

from torch_cnmge import Options, minimize, minimize_batch
from torch_cnmge._problem.tags import NO_TAGS

X0 = double(3, 1, 2)
IN_TORCH = {"compile": True, "options": Options(engine="torch")}  # As on a device.

counts_graphs = pytest.mark.skipif(
    torch.__version__ < "2.6", reason="torch 2.5 compiles again as the lanes shrink"
)


class Backend:
    def __init__(self):
        self.graphs, self.lanes = [], set()
        self.finish = lambda output: output

    def __call__(self, graph, inputs, **options):
        self.graphs.append([t.shape for t in inputs if isinstance(t, torch.Tensor)])

        def run(*inputs):
            outputs = graph(*inputs)
            self.lanes.add(len(outputs[-1]))
            return [self.finish(output) for output in outputs]

        return run


@pytest.fixture
def backend(monkeypatch):
    backend, compile = Backend(), torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **kw: compile(f, **{"backend": backend, **kw}))
    return backend


@counts_graphs
def test_one_graph_serves_every_number_of_lanes_and_a_second_run(backend):
    def fun(x):
        return wells(x)

    objective, _ = open_gate(fun, X0, **IN_TORCH)
    x = torch.linspace(-1, 1, 60, dtype=torch.float64).view(20, 3)
    for lanes in (x[:3], x, x[:2], x[::2], x[:1], x.T.contiguous().T):  # The first is square.
        assert_near(objective.evaluate(lanes, NO_TAGS).g, 2 * lanes**3 - 16 * lanes + 2.5)
    assert backend.lanes == {2, 3, 10, 20}
    again, _ = open_gate(fun, X0, **IN_TORCH)
    assert_near(again.evaluate(x[:7], NO_TAGS).f, torch.vmap(wells)(x[:7]))
    assert 7 in backend.lanes
    assert len(backend.graphs) == 1


@counts_graphs
def test_a_batch_with_data_compiles_once(backend):
    centres = double(1, 2, 3, 4).view(2, 2)
    result = minimize_batch(
        lambda x, c: (x - c).cosh().sum(), 0 * centres, args=(centres,), **IN_TORCH, patience=1
    )
    assert_near(result.x, centres)
    assert len(backend.lanes) > 1
    assert len(backend.graphs) == 1


@counts_graphs
def test_a_module_compiles(backend):
    data = torch.eye(2)
    result = minimize(lambda m: bowl(m(data)), nn.Linear(2, 1, False), **IN_TORCH, patience=1)
    assert_near(result.x["weight"], 2, 1e-4)
    assert len(backend.graphs) == 1


@pytest.mark.parametrize("same_function", [False, True])
@counts_graphs
def test_many_objectives_never_meet_the_limit_on_recompiles(backend, same_function):
    def fun(x, word):
        return x.sum(1) * len(word)

    with torch._dynamo.config.patch(recompile_limit=2):
        for length in range(1, 5):
            each = fun if same_function else lambda x, word: fun(x, word)
            objective, _ = open_gate(each, X0, args="x" * length, **IN_TORCH, vectorized=True)
            assert_near(objective.evaluate(X0.repeat(2, 1), NO_TAGS).g, length)
    assert len(backend.graphs) == 4


def fail(*_, **__):
    raise RuntimeError("No C++ compiler was found. Install one.")


def fail_in_backward(output):
    output.register_hook(fail)
    return output


@pytest.mark.parametrize("stage", ["compiling", "forward", "backward"])
def test_a_failure_gives_one_notice_and_the_eager_result(backend, stage, monkeypatch):
    if stage == "compiling":
        monkeypatch.setattr(Backend, "__call__", fail)
    backend.finish = fail if stage == "forward" else fail_in_backward
    starts = torch.stack([X0, -X0])
    with notices() as said:
        result = minimize_batch(lambda x: wells(x), starts, **IN_TORCH, patience=0)
    assert len(said) == 1
    assert "runs eagerly" in said[0]
    assert "No C++ compiler" in said[0]
    assert_near(result.x, minimize_batch(wells, starts, patience=0).x)


@pytest.mark.usefixtures("backend")
def test_a_single_problem_that_cannot_be_compiled_gives_one_notice(monkeypatch):
    monkeypatch.setattr(Backend, "__call__", fail)
    with notices() as said:
        assert_near(minimize(wells, X0, **IN_TORCH, patience=3).x, WELL)
    assert len(said) == 1
    assert "No C++ compiler" in said[0]


@pytest.mark.usefixtures("backend")
def test_what_neither_compiles_nor_batches_gets_one_notice():
    with notices() as said:
        result = minimize(lambda x: bowl(x) + (x[0].item() > 9), X0, **IN_TORCH, patience=0)
    assert len(said) == 1
    assert "one point at a time" in said[0]
    assert_near(result.x, 2)
