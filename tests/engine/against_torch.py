"""Machine code and replays of a function and its backward pass, beside plain calls of it."""

import math
from unittest import mock

import numpy as np
import torch

from torch_cnmge._backends.native.function import NativeFunction
from torch_cnmge._backends.replay import Replay
from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record

SPECIAL = (math.nan, math.inf, -math.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0)


def with_backward(fun):
    """`fun`'s tensors, and then the gradient of a weighted sum of them for each input."""

    def call(*inputs):
        result = fun(*inputs)
        outputs = [result] if isinstance(result, torch.Tensor) else list(result)
        parts = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in outputs]
        # With constant weights, the backward pass of a linear operation would be a constant too.
        scale = 1 + (inputs[0] > 0).sum() % 2
        terms = [
            (t.flatten() * torch.linspace(1, 2, t.numel(), dtype=t.dtype)).sum() * scale
            for t in parts
            if t.requires_grad
        ]
        call.outputs = len(parts)
        grads = torch.autograd.grad(sum(terms), inputs, materialize_grads=True) if terms else ()
        return [t.detach() for t in (*parts, *grads)]

    return call


def leaves(rows):
    return [row.clone().requires_grad_() for row in rows]


def ordinary_lanes(shapes, dtype, count=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(count, *shape, generator=generator).to(dtype) for shape in shapes]


def special_lanes(shapes, dtype, numbers=SPECIAL):
    """Lanes that are all one special number, lanes that mix them, and lanes with ties alone."""
    generator, pool = torch.Generator().manual_seed(1), torch.tensor(numbers, dtype=dtype)
    finite = pool[pool.isfinite()]

    def drawn(source, shape, count):
        return source[torch.randint(len(source), (count, *shape), generator=generator)]

    return [
        torch.cat(
            [
                pool.view(-1, *[1] * len(shape)).expand(-1, *shape),
                drawn(pool, shape, 8),
                drawn(finite, shape, 4),
            ]
        )
        for shape in shapes
    ]


def compiled(call, example):
    """The recording of `call` at `example`, and its machine code."""
    recording = record(call, leaves(example), Authorship(call))
    return recording, NativeFunction(recording.graph, math.inf)


def replayed(recording):
    """The graph's replay in torch, in the form of machine code; `None` if it would need vmap."""
    replay = Replay(recording.graph)
    if replay.needs_vmap or replay.maps_some:
        return None

    def run(lanes):
        with mock.patch("torch.func.vmap", None):  # It would hide an operator that raises.
            return replay(lanes), np.ones(len(lanes[0]), bool)

    return run


def compare(call, recording, back_end, lanes, tolerance, rows=None):
    """Each lane that keeps to the recorded path must get what a plain call gives.

    Returns how many did keep to it. Of a gradient that is not finite, the kind is not compared,
    as torch's own formulas differ in that between a recorded call and a plain one.
    """
    found, holds = back_end(lanes)
    if recording.has_guards:
        holds = holds & found.pop().numpy()
    for lane in rows or holds.nonzero()[0]:
        inputs = [t[lane] for t in lanes]
        wanted = call(*leaves(inputs))
        for place, (ours, theirs) in enumerate(zip(found, wanted, strict=True)):
            ours = ours[lane]
            if place >= call.outputs:
                ours, theirs = (t.where(t.isfinite(), math.nan) for t in (ours, theirs))
            size = theirs.double().nan_to_num(0.0, 0.0, 0.0).abs().sum() / max(theirs.numel(), 1)
            share = tolerance if theirs.is_floating_point() else 0.0
            torch.testing.assert_close(
                ours,
                theirs,
                rtol=share,
                atol=share * max(float(size), 1.0),
                equal_nan=True,
                msg=lambda text, k=place, x=inputs, a=ours, b=theirs: (
                    f"Output {k} at {x}: {a}, and torch gives {b}. {text}"
                ),
            )
    return int(holds.sum())
