"""Each rule against torch, forward and backward: on NaN, infinities, zeros, ties and no entries."""

import math

import pytest
import torch
from engine import cases
from engine.against_torch import (
    SPECIAL,
    compare,
    compiled,
    leaves,
    ordinary_lanes,
    special_lanes,
    with_backward,
)

from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record
from torch_cnmge._graph.rules import COMPLEX_RULES, RULES

TOLERANCE = {torch.float64: 1e-12, torch.float32: 3e-5}
# These round to float32 on the way; and torch's own trigamma has about nine digits.
COARSE = {"casts": 3e-5, "mixed types": 3e-5, "second derivatives": 1e-8}
FINITE_NUMBERS = [number for number in SPECIAL if math.isfinite(number)]
# Each table, with the shapes of its inputs.
GROUPS = [
    (cases.UNARY, [[(5,)], [()], [(0, 2)]]),
    (cases.BINARY, [[(6,), (6,)], [(), ()], [(0,), (0,)]]),
    (cases.REDUCTIONS, [[(2, 5)], [()], [(2, 0)]]),
    (cases.EXTREMES, [[(2, 5)], [()]]),
    (cases.MOVES, [[(3, 4)]]),
    (cases.FINITE, [[(3, 4)]]),
]
CASES = {name: (fun, shapes) for table, shapes in GROUPS for name, fun in table.items()}


@pytest.mark.parametrize("dtype", TOLERANCE, ids=["float64", "float32"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:Sparse CSR|Casting complex")
def test_a_rule_gives_what_torch_gives(name, dtype):
    fun, all_shapes = CASES[name]
    call, numbers = with_backward(fun), FINITE_NUMBERS if name in cases.FINITE else SPECIAL
    if name == "scans" and torch.__version__ < "2.13":
        numbers = FINITE_NUMBERS  # Beside infinity, torch 2.5 records another slope of `cumprod`.
    tolerance = max(TOLERANCE[dtype], COARSE.get(name, 0.0))
    for shapes in all_shapes:
        lanes = ordinary_lanes(shapes, dtype)
        recording, native = compiled(call, [t[0] for t in lanes])
        calls = [
            (pause.function.__name__, pause.function.reason) for pause in native.program.pauses
        ]
        assert calls == []
        assert compare(call, recording, native, lanes, tolerance) >= 2
        compare(call, recording, native, special_lanes(shapes, dtype, numbers), tolerance)


@pytest.mark.filterwarnings("ignore:Sparse CSR|Casting complex")
def test_every_rule_has_a_case():
    used = set()
    for fun, all_shapes in CASES.values():
        call, example = with_backward(fun), ordinary_lanes(all_shapes[0], torch.float64)
        graph = record(call, leaves(t[0] for t in example), Authorship(call)).graph
        for node in graph.nodes:
            used.add(node.op and node.name)
    used |= {"isfinite", "isclose"}  # Only guards have these, which the next test covers.
    for table in (RULES, COMPLEX_RULES):
        tested = {table[name].function for name in used if name in table}
        assert [name for name, rule in table.items() if rule.function not in tested] == []


def test_guards_hold_in_the_lanes_that_take_the_recorded_path():
    def fun(a, b):
        total = a.sum().detach()
        float(total)  # A term of the value, so it need only be finite.
        return [total if torch.allclose(a, b, 0.3, 0.1) else -total]

    a, b = special_lanes([(1,), (1,)], torch.float64)
    recording, native = compiled(fun, [torch.ones(1).double()] * 2)
    (_, holds, _), _ = native([a, b.roll(1, 0)])
    wanted = (a.isclose(b.roll(1, 0), 0.3, 0.1) & a.isfinite())[:, 0]
    assert recording.has_guards and wanted.any()
    assert holds.equal(wanted)
