"""A bound on the rounding error of a graph's value.

Each operation rounds its result v by up to eps |v| / 2, which changes f by that times df/dv. One
backward pass gives the sum of these terms (Linnainmaa 1976). Neighbouring values are a poorer
guide, as a term that has cancelled is often equally wrong at all of them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .graph import Graph, Node
from .interpreter import interpret, is_real, on_lanes, only_moves

_EXACT = {"neg", "abs", "relu", "clamp", "maximum", "minimum", "max", "min", "amax", "amin"}
# Terms can cancel inside these, so their arguments count as rounded too.
_SUMS = {"sum", "mean", "cumsum", "mm", "mv", "bmm", "dot", "addmm", "addmv"}


@torch.enable_grad()
def rounding_error(graph: Graph, inputs: Sequence[Tensor], is_guarded: bool) -> Tensor:
    """(lanes,) the bound for `inputs`, which have a row for each lane.

    If the graph `is_guarded`, its second output says which lanes take its path. Others get NaN.
    """
    x, nodes = inputs[0], _rounded_nodes(graph)
    # A zero is added to each result v, so that the derivative by that zero is df/dv.
    zeros = [
        x.new_zeros((), dtype=node.meta.dtype).expand(len(x), *node.meta.shape).requires_grad_()
        for node in nodes
    ]
    with_results = graph._replace(outputs=[*graph.outputs[: 1 + is_guarded], *nodes])

    def one_lane(*row: Tensor) -> list[Tensor]:
        added = dict(zip(nodes, row[len(inputs) :], strict=True))
        return interpret(
            with_results, row[: len(inputs)], lambda n, _, v: v + added[n] if n in added else v
        )

    value, *results = on_lanes(one_lane, *inputs, *zeros)
    error = torch.zeros_like(x[:, 0])
    if is_guarded:
        error = error.where(results.pop(0), math.nan)
    if not value.requires_grad:
        return error
    # The backward pass starts from this power of two, or 1/v would overflow at a tiny v.
    unit = torch.finfo(x.dtype).eps / 2
    slopes = torch.autograd.grad(value.sum() * unit, zeros, materialize_grads=True)
    for dtype in dict.fromkeys(node.meta.dtype for node in nodes):
        terms = _sizes(results, dtype) * _sizes(slopes, dtype) * (torch.finfo(dtype).eps / 2 / unit)
        error = error + terms.sum(1).to(error.dtype)
    return error


def _rounded_nodes(graph: Graph) -> list[Node]:
    operations = [node for node in graph.nodes if node.op is not None]
    summed = {source for node in operations if node.name in _SUMS for source in node.sources}
    return [
        node
        for node in filter(is_real, operations)
        if node in summed or not (only_moves(node) or node.name in _EXACT)
    ]


def _sizes(tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """(lanes, entries) of those of that type. An infinity, as at the edge of a domain, is 0."""
    rows = [t.detach().reshape(len(t), -1) for t in tensors if t.dtype == dtype and t.numel()]
    return torch.cat(rows, dim=1).abs_().nan_to_num_(0.0, 0.0)
