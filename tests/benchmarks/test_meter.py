import math

import torch

from benchmarks.measures import meter as meter_module
from benchmarks.measures.meter import Meter


def first(x):
    return x[..., 0]


def test_meter_counts_points_and_stops_at_the_target_through_a_solvers_handler():
    def solver(fun):
        for points in ([5.0], [[4.0], [3.0]], [[2.0], [1.0], [6.0]], [0.0]):
            try:
                fun(torch.tensor(points))
            except Exception:
                continue
        return "finished"

    meter = Meter(first, target=1.0)
    assert meter.run(solver) is None
    assert (meter.reached, meter.evaluations, meter.best) == (True, 6, 1.0)


def test_values_outside_the_box_or_not_finite_neither_count_nor_hide_others():
    boxed = Meter(first, (torch.zeros(2), torch.full((2,), 9.0)), target=1.0)
    boxed(torch.tensor([[0.5, 10.0], [3.0, 9.0], [-1.0, 1.0]]))
    assert boxed.best == 3.0
    free = Meter(first, target=1.0)
    free(torch.tensor([[math.nan], [4.0]]))
    free(torch.tensor([-math.inf]))
    assert (free.best, free.reached) == (4.0, False)


def test_a_value_that_arrives_after_the_cap_is_a_miss(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(meter_module, "perf_counter", lambda: clock[0])

    def slow(x):
        clock[0] += 2
        return first(x)

    meter = Meter(slow, target=0.0, cap=5)
    meter.run(lambda fun: [fun(torch.tensor([value])) for value in (2.0, 1.0, 0.0)])
    assert (meter.capped, meter.reached, meter.best, meter.seconds) == (True, False, 1.0, 6.0)
