"""The promises of a result hold over random structures, types, bounds and budgets."""

import math

import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from invariants import minimize, tensors_in

import torch_cnmge
from torch_cnmge import Bounds, Status
from torch_cnmge._problem.layout import read_start
from torch_cnmge._trees import map_tensors

REAL = [torch.float32, torch.float64]
NUMBERS = st.integers(-24, 24).map(lambda eighths: eighths / 8)
SHAPES = st.lists(st.integers(1, 2), max_size=3)


def quick(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def tensors(draw, dtypes):
    shape, dtype = draw(SHAPES), draw(st.sampled_from(dtypes))
    values = draw(st.lists(NUMBERS, min_size=math.prod(shape), max_size=math.prod(shape)))
    tensor = torch.tensor(values, dtype=dtype).view(shape)
    return tensor * (1 - 2j) if dtype.is_complex else tensor


def trees(dtypes):
    def containers(items):
        lists = st.lists(items, min_size=1, max_size=3)
        dicts = st.dictionaries(st.sampled_from("cab"), items, min_size=1)
        return lists | lists.map(tuple) | dicts

    return st.recursive(tensors(dtypes), containers, max_leaves=3)


@st.composite
def boxes(draw, x0):
    """Limits in the structure of `x0`: open, one-sided, finite and fixed, mixed."""
    kinds = st.sampled_from([(-math.inf, math.inf), (0, math.inf), (-math.inf, 0), (0, 2), (0, 0)])

    def limits(tensor):
        ends = [[draw(NUMBERS)] * 2 for _ in range(tensor.numel())]
        offsets = [draw(kinds) for _ in ends]
        return (tensor.new_tensor(ends) + tensor.new_tensor(offsets)).view(*tensor.shape, 2)

    both = map_tensors(limits, x0)
    return Bounds(map_tensors(lambda t: t[..., 0], both), map_tensors(lambda t: t[..., 1], both))


def outline(tree):
    return repr(map_tensors(lambda tensor: (tensor.shape, tensor.dtype), tree))


def flat(tree):
    return torch.cat([tensor.flatten().double() for tensor in tensors_in(tree)])


def guarded(fun, bounds):
    """`fun`, made to fail the test if it is given a point outside `bounds`."""
    lower, upper = flat(bounds.lower), flat(bounds.upper)

    def checked(x):
        outside = (~((flat(x) >= lower) & (flat(x) <= upper))).sum()
        torch.ones(1).index_select(0, outside.view(1))  # Raises unless 0, under vmap too.
        return fun(flat(x))

    return checked


@quick(60)
@given(trees([*REAL, torch.complex64, torch.complex128]))
def test_flattening_loses_nothing(x0):
    layout, start = read_start(x0, batched=False)
    back = layout.unflatten(start[0])
    assert outline(back) == outline(x0)
    assert all(map(torch.equal, tensors_in(back), tensors_in(x0)))
    rows = torch.cat([start, 2 * start])
    assert torch.equal(layout.flatten(layout.unflatten(rows), "x", (2,)), rows)


@quick(15)
@given(st.data(), trees(REAL))
def test_a_bowl_in_any_box_is_lowest_at_its_clamped_centre(data, x0):
    bounds = data.draw(boxes(x0))
    fun = guarded(lambda x: (x - 0.7).square().sum(), bounds)
    result = minimize(fun, x0, bounds=bounds, patience=0)
    expected = torch.full_like(flat(x0), 0.7).clamp(flat(bounds.lower), flat(bounds.upper))
    assert result.success
    assert outline(result.x) == outline(result.grad) == outline(x0)
    torch.testing.assert_close(flat(result.x), expected, rtol=0, atol=5e-3)
    torch.testing.assert_close(flat(result.grad), 2 * (flat(result.x) - 0.7), rtol=0, atol=1e-4)


@quick(25)
@given(
    st.data(),
    trees(REAL),
    st.integers(1, 150),
    st.sampled_from([{}, {"jac": "finite-difference"}, {"hess": "hvp"}, {"vectorized": False}]),
    st.integers(-(2**70), 2**70),
)
def test_any_budget_holds_on_a_function_that_is_nan_in_places(data, x0, budget, keywords, seed):
    bounds = data.draw(boxes(x0))
    fun = guarded(lambda x: ((3 * x).sin() + x.square() / 4 - (x + 2.3).log()).sum(), bounds)
    result = minimize(fun, x0, bounds=bounds, max_evals=budget, seed=seed, **keywords)
    start = flat(x0).clamp(flat(bounds.lower), flat(bounds.upper))
    assert result.fun.isfinite() or (start < -2.3).any()
    assert result.fun.isfinite() or not result.success
    assert result.status != Status.MAX_EVALS or result.nfev == budget
    assert outline(result.x) == outline(x0)
    assert not (result.history.fun.diff() > 0).any()


@quick(12)
@given(st.integers(1, 4), SHAPES, st.sampled_from(REAL), st.integers(1, 80))
def test_each_problem_of_a_batch_keeps_its_own_data_and_budget(problems, shape, dtype, budget):
    centres = torch.arange(problems, dtype=dtype)
    x0 = torch.full((problems, *shape), 0.5, dtype=dtype)

    def fun(x, centre):
        return (x - centre).cosh().sum()

    result = torch_cnmge.minimize_batch(fun, x0, args=(centres,), max_evals=budget)
    assert result.x.shape == result.grad.shape == x0.shape
    assert result.success.shape == result.status.shape == (problems,)
    assert problems <= result.nfev <= problems * budget
    torch.testing.assert_close(result.fun, torch.vmap(fun)(result.x, centres))
    assert (result.fun <= torch.vmap(fun)(x0, centres) * (1 + 1e-6)).all()
