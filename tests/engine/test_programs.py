"""Random programs against torch, the accuracy of our own functions, and other processors."""

import math
import re

import numpy as np
import pytest
import scipy.special
import torch
from engine import programs
from engine.against_torch import compare, compiled, ordinary_lanes, with_backward

from torch_cnmge._backends.native import jit
from torch_cnmge._backends.native.driver import driver_module
from torch_cnmge._backends.native.ir import Module
from torch_cnmge._backends.native.kernels import define_kernel
from torch_cnmge._backends.native.schedule import schedule
from torch_cnmge._graph.aliasing import Unrecordable
from torch_cnmge._graph.core.elementary import FUNCTIONS
from torch_cnmge._graph.core.moves import narrow
from torch_cnmge._graph.core.values import NoRule
from torch_cnmge._graph.lowering import lower
from torch_cnmge._graph.rules import RULES, Rule

RNG = np.random.default_rng(0)
MODERATE = RNG.uniform(-30, 30, 4000)
POSITIVE = 10 ** RNG.uniform(-320, 308, 4000)
ANY = np.concatenate([MODERATE, MODERATE * 24, POSITIVE, -POSITIVE])
ANGLES = np.concatenate([ANY, 10 ** RNG.uniform(9, 15, 8000), np.pi * RNG.integers(1e13, size=999)])
# Each with SciPy's or NumPy's, where it is tried, and its error in units of the last place.
ACCURACY = {
    "exp": (torch.exp, np.exp, ANY, 2),
    "expm1": (torch.expm1, np.expm1, ANY, 4),
    "log": (torch.log, np.log, np.concatenate([POSITIVE, 1 + MODERATE / 100]), 2),
    "log1p": (torch.log1p, np.log1p, ANY, 3),
    "sin": (torch.sin, np.sin, ANGLES, 3),
    "cos": (torch.cos, np.cos, ANGLES, 3),
    "tanh": (torch.tanh, np.tanh, ANY, 4),
    "sinh": (torch.sinh, np.sinh, ANY, 4),
    "cosh": (torch.cosh, np.cosh, ANY, 4),
    "atan": (torch.atan, np.arctan, ANY, 3),
    "asinh": (torch.asinh, np.arcsinh, ANY, 4),
    "acosh": (torch.acosh, np.arccosh, ANY, 4),
    "power": (lambda x: x**0.93, lambda x: x**0.93, ANY, 4),
    "erf": (torch.erf, scipy.special.erf, ANY, 8),
    "erfc": (torch.erfc, np.vectorize(math.erfc), MODERATE * 0.85, 64),
    "erfcx": (torch.special.erfcx, scipy.special.erfcx, np.abs(ANY[:8000]), 64),
    "lgamma": (torch.lgamma, scipy.special.gammaln, np.abs(ANY[:8000]) + 3, 64),
    "digamma": (torch.digamma, scipy.special.digamma, np.abs(ANY[:8000]) + 2, 16),
    "trigamma": (
        lambda x: x.polygamma(1),
        lambda x: scipy.special.polygamma(1, x),
        np.abs(ANY[:8000]),
        8,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 240, 20))
def test_random_programs_give_what_torch_gives(first):
    for seed in range(first, first + 20):
        programs.check(seed)


@pytest.mark.parametrize("name", ACCURACY)
def test_an_elementary_function_is_right_to_its_last_digits(name):
    ours, theirs, points, units = ACCURACY[name]
    x = torch.from_numpy(points)
    (found,), _ = compiled(lambda x: [ours(x.detach())], x[:1])[1]([x])
    with np.errstate(all="ignore"):
        wanted = theirs(points)
    np.testing.assert_allclose(found, wanted, rtol=units * 2.0**-52, atol=1e-320)


def every_function(x):
    values = [ours(x.detach()) for ours, *_ in ACCURACY.values()]
    return [*values, x.fmod(0.3), x.atan2(x + 1), x.sort().values, (x.long() % 3).sum()]


@pytest.mark.skipif(jit.host().triple[:6] != "x86_64", reason="it runs x86-64 code")
def test_code_for_avx2_alone_is_right_and_has_no_wider_register(monkeypatch):
    target, texts = jit.host()._replace(processor="haswell", features=""), []

    def compile_and_list(module, target, compile=jit.compiled):
        llvm = jit._llvm()
        texts.append(jit._machine(target).emit_assembly(llvm.parse_assembly(module.text())))
        return compile(module, target)

    monkeypatch.setattr(jit, "host", lambda: target)
    monkeypatch.setattr(jit, "compiled", compile_and_list)
    jit.clear_cache()
    try:
        call, lanes = with_backward(every_function), ordinary_lanes([(5,)], torch.float64)
        assert compare(call, *compiled(call, [lanes[0][0]]), lanes, 1e-8) == len(lanes[0])
        for seed in range(12):
            programs.check(seed)
    finally:
        jit.clear_cache()
    assert "%ymm" in texts[0]
    assert not any("%zmm" in text for text in texts)


@pytest.mark.parametrize(
    ("triple", "features", "place", "machine"),  # The machine field of an ELF or a Mach-O header.
    [
        ("aarch64-unknown-linux-gnu", "+neon", 18, b"\xb7\0"),
        ("arm64-apple-darwin", "+neon", 4, b"\x0c\0\0\x01"),
        ("x86_64-pc-windows-msvc-elf", "+avx2,+fma", 18, b"\x3e\0"),
    ],
)
def test_code_for_other_systems_calls_only_what_is_looked_up_first(
    triple, features, place, machine
):
    llvm, module = jit._llvm(), Module()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    cases = [(every_function, [(5,)]), *map(programs.program, range(6))]
    for number, (fun, shapes) in enumerate(cases):
        example = [t[0] for t in ordinary_lanes(shapes, torch.float32)]
        steps = schedule(lower(compiled(with_backward(fun), example)[0].graph)).steps
        for step, (form, _) in enumerate(steps):
            define_kernel(module, f"kernel{number}.{step}", form)
    assert {f"vector.{name}" for name in FUNCTIONS} <= set(module.parts)
    for unit in (module, driver_module()):
        target = jit.Target(triple, "generic", features)
        assert jit.compiled(unit, target)[place:].startswith(machine)
        # LLVM turns an instruction that a processor lacks into a call, and aborts if none is found.
        text = jit._machine(target).emit_assembly(llvm.parse_assembly(unit.text()))
        called = re.findall(r"(?:\bbl\s|callq\s|\$|:got:|:abs_g0_nc:|adrp.*, )_?([a-z_]\w*)", text)
        assert set(called) - {"vector", "transfer"} == unit.externals


def test_an_index_out_of_range_fails_its_lane_alone():
    table = torch.arange(5.0)

    def fun(x):
        place = x.detach().long()
        return [table[place], torch.zeros(5).index_put((place,), x.detach())]

    x = torch.tensor([[2.0], [5.0], [-5.0], [-6.0], [1e18], [math.nan], [-1e30], [4.0]])
    (picked, written), holds = compiled(fun, [x[0]])[1]([x])
    assert holds.tolist() == [True, False, True, False, False, False, False, True]
    assert picked[holds].flatten().tolist() == [2, 0, 4]
    assert written[holds].sum(1).tolist() == [2, -5, 4]


def test_a_rule_that_would_read_past_its_tensor_is_refused(monkeypatch):
    monkeypatch.setitem(RULES, "cosh", Rule(lambda a: narrow(a, 0, 1, 3) * 2))
    with pytest.raises(NoRule, match="outside its tensor"):
        compiled(lambda x: [x.cosh()], [torch.ones(3)])


def test_an_operation_with_no_rule_is_one_call_to_torch():
    call = with_backward(lambda x: torch.special.i0e(x.sin() + 2).exp())
    lanes = ordinary_lanes([(4,)], torch.float64, 11)
    recording, native = compiled(call, [lanes[0][0]])
    assert [pause.function.__name__ for pause in native.program.pauses] == [
        "special_i0e",
        "special_i1e",
    ]
    assert compare(call, recording, native, lanes, 1e-12) == 11


def test_a_call_to_torch_that_raises_fails_its_lane_alone():
    def fun(x):
        return [torch.linalg.eigvalsh(x.detach().diag() + 1)]

    x = torch.tensor([[1.0, 2, 3], [math.nan, 2, 3], [3, 2, 2]])
    (values,), is_valid = compiled(fun, [x[0]])[1]([x])
    assert is_valid.tolist() == [True, False, True]
    torch.testing.assert_close(values[2], fun(x[2])[0])


def test_bits_and_mixed_comparisons_are_torchs():
    edges = torch.arange(5)

    def fun(x):
        return [x.detach().view(torch.int32), torch.searchsorted(edges + x.long().sum(), 4.5)]

    call, lanes = with_backward(fun), ordinary_lanes([(3,)], torch.float32)
    assert compare(call, *compiled(call, [lanes[0][0]]), lanes, 0.0) == 3


@pytest.mark.parametrize("use", ["det", "slogdet", "solve"])
@pytest.mark.parametrize("turn", [lambda a: a, torch.t], ids=["rows", "columns"])
def test_a_matrix_is_factorised_once_even_if_it_was_symmetric_when_recorded(use, turn):
    def fun(x):
        matrix = turn(x + 4 * torch.eye(3))
        return getattr(torch.linalg, use)(matrix, *[x[0]] * (use == "solve"))

    call, lanes = with_backward(fun), ordinary_lanes([(3, 3)], torch.float64)
    recording, native = compiled(call, [lanes[0][0] + lanes[0][0].T])
    names = [node.name for node in recording.graph.nodes if node.op is not None]
    assert [name for name in names if "lu_factor" in name or "det" in name or "_ex" in name] == [
        "linalg_lu_factor_ex"
    ]
    assert compare(call, recording, native, lanes, 1e-12) == 3


def test_a_write_into_several_tensors_is_not_recorded():
    def fun(x):
        values = x.detach().clone()
        torch.sort(x.detach(), out=(values, torch.empty(3, dtype=torch.int64)))
        return [values]

    with pytest.raises(Unrecordable, match="several tensors"):
        compiled(fun, [torch.ones(3)])


def test_a_long_float32_sum_keeps_its_precision():
    data = 0.1 + torch.arange(50_000) % 2 * 1e-3
    (total,), _ = compiled(lambda x: [(data + x[0]).sum()], [torch.ones(1)])[1]([torch.zeros(2, 1)])
    torch.testing.assert_close(total.double(), data.double().sum().expand(2), rtol=1e-6, atol=0)


def test_other_data_and_sizes_use_the_same_machine_code(monkeypatch):
    def fit(size):
        data = torch.linspace(0, 1, size) ** size
        compiled(with_backward(lambda p: (p[0] * data - p[1] / size).cosh().sum()), [torch.ones(2)])

    fit(41)
    monkeypatch.setattr(jit, "Library", None)
    fit(43)
    with pytest.raises(TypeError):
        compiled(lambda x: [x.sinh().erf().atan().acosh()], [torch.ones(7)])


def test_a_program_outlives_the_cache():
    native = compiled(lambda x: [x.sin() * 3], [torch.ones(2)])[1]
    jit.clear_cache()
    compiled(lambda x: [x.cos() * 3], [torch.ones(2)])
    torch.testing.assert_close(native([torch.ones(1, 2)])[0][0], torch.ones(1, 2).sin() * 3)
