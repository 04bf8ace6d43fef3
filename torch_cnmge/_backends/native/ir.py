"""The text of LLVM instructions for the pointwise operations of the core set."""

import struct
from collections.abc import Sequence
from typing import Any

import torch

from ..._graph.core.elementary import FUNCTIONS, argument
from ..._graph.core.values import BOOL, DOUBLE, INT, SINGLE, Listing

WIDTH = 8  # The lanes of one vector. In float64 they fill a register of AVX-512, or two of AVX2.
SCALARS = {BOOL: "i1", INT: "i64", SINGLE: "float", DOUBLE: "double"}
VECTORS = {dtype: f"<{WIDTH} x {name}>" for dtype, name in SCALARS.items()}
# No instruction has a fast-math flag, as NaN and infinity rank trial points.
_OF_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_OF_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_OF_INTEGERS = {name: name for name in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr")}
_OF_INTEGERS |= {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"}
_OF_TRUTHS = _OF_INTEGERS | {"add": "or", "max": "or", "mul": "and", "min": "and"}
_OF_TRUTHS |= {"lt": "icmp ult", "le": "icmp ule"}
_INTRINSICS = {name: name for name in ("sqrt", "fma", "copysign", "floor", "ceil", "trunc")}
_INTRINSICS |= {"abs": "fabs", "round": "rint"}


class Module:
    """The declarations and definitions of one unit of compilation."""

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}  # By the name that each declares or defines.
        self.externals: set[str] = set()  # Functions of the C library that it calls.

    def text(self) -> str:
        return "\n".join(self.parts.values())


class Emitter:
    """Appends instructions on vectors of `WIDTH` lanes to `lines`, and returns their names."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.lines: list[str] = []
        self._count = 0

    def name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def emit(self, text: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return name

    def constant(self, number: Any, dtype: torch.dtype) -> str:
        text = f"0x{struct.pack('>d', number).hex()}" if dtype.is_floating_point else int(number)
        return f"splat ({SCALARS[dtype]} {text})"

    def splat(self, scalar: str, kind: str) -> str:
        vector = f"<{WIDTH} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        zeros = f"<{WIDTH} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def select(self, mask: str, a: str, b: str, dtype: torch.dtype) -> str:
        kind = VECTORS[dtype]
        return self.emit(f"select {VECTORS[BOOL]} {mask}, {kind} {a}, {kind} {b}")

    def pointwise(
        self, op: str, dtype: torch.dtype, args: Sequence[str], given: torch.dtype
    ) -> str:
        """`dtype` is that of the result, and `given` that of the last operand."""
        kind, is_float = VECTORS[given], given.is_floating_point
        plain = _OF_FLOATS if is_float else _OF_INTEGERS if given is INT else _OF_TRUTHS
        if op in plain:
            return self.emit(f"{plain[op]} {kind} {args[0]}, {args[1]}")
        if op == "where":
            return self.select(args[0], args[1], args[2], dtype)
        if op in ("max", "min"):
            return self._extreme(op, args[0], args[1], dtype)
        if op == "cast":
            return self.cast(args[0], given, dtype)
        if op == "bitcast":
            return self.emit(f"bitcast {kind} {args[0]} to {VECTORS[dtype]}")
        if not is_float:
            return self._of_integers(op, args)
        if op == "neg":
            return self.emit(f"fneg {kind} {args[0]}")
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.v{WIDTH}f{8 * dtype.itemsize}"
            self.module.parts[name] = f"declare {kind} @{name}({', '.join([kind] * len(args))})"
            return self._call(kind, name, args)
        if op.startswith("libm "):
            return self._from_c_library(op.removeprefix("libm "), args[0], args[1], args[2:])
        wide = [self.cast(a, dtype, DOUBLE) for a in args]
        return self.cast(self._elementary(op, wide), DOUBLE, dtype)

    def _call(self, kind: str, name: str, args: Sequence[str], how: str = "call") -> str:
        return self.emit(f"{how} {kind} @{name}({', '.join(f'{kind} {a}' for a in args)})")

    def _extreme(self, op: str, a: str, b: str, dtype: torch.dtype) -> str:
        """NaN if either is. The first selection, one machine instruction, passes only b's NaN."""
        takes_a = self.pointwise("lt", BOOL, (b, a) if op == "max" else (a, b), dtype)
        result = self.select(takes_a, a, b, dtype)
        if dtype is INT:
            return result
        return self.select(self.pointwise("ne", BOOL, (a, a), dtype), a, result, dtype)

    def _of_integers(self, op: str, args: Sequence[str]) -> str:
        kind, a = VECTORS[INT], args[0]
        if op in ("neg", "abs"):
            negated = self.emit(f"sub {kind} zeroinitializer, {a}")
            return negated if op == "neg" else self._extreme("max", a, negated, INT)
        # The processor traps on a divisor of 0, and on the lowest integer divided by -1. So for
        # those two divisors, divide by 1 and multiply by the divisor instead.
        one, instruction = self.constant(1, INT), {"div": "sdiv", "rem": "srem"}[op]
        is_small = self.emit(f"icmp ule {kind} {self.emit(f'add {kind} {args[1]}, {one}')}, {one}")
        result = self.emit(f"{instruction} {kind} {a}, {self.select(is_small, one, args[1], INT)}")
        sign = self.select(is_small, args[1], one, INT)
        return self.emit(f"mul {kind} {result}, {sign}")

    def cast(self, a: str, given: torch.dtype, dtype: torch.dtype) -> str:
        if given is dtype:
            return a
        if dtype is BOOL:
            return self.pointwise("ne", BOOL, (a, "zeroinitializer"), given)
        if given is BOOL:
            return self.select(a, self.constant(1, dtype), "zeroinitializer", dtype)
        how = {INT: "fptosi", SINGLE: "fptrunc", DOUBLE: "fpext"}[dtype]
        how = "sitofp" if given is INT else how
        result = self.emit(f"{how} {VECTORS[given]} {a} to {VECTORS[dtype]}")
        if dtype is not INT:
            return result
        size = self.pointwise("abs", given, [a], given)  # Out of range, the result is undefined.
        fits = self.pointwise("lt", BOOL, (size, self.constant(2.0**63, given)), given)
        return self.select(fits, result, self.constant(-(2**63), INT), INT)

    def _from_c_library(self, name: str, mask: str, usual: str, args: Sequence[str]) -> str:
        """Call C's `name` in the lanes of `mask`, and keep `usual` in the others.

        The branch would break a kernel's phi nodes, so only an elementary function may hold it.
        """
        kind, label = VECTORS[DOUBLE], self.name()[1:]
        self.module.parts[name] = f"declare double @{name}({', '.join(['double'] * len(args))})"
        self.module.externals.add(name)
        self.lines += [f"br label %{label}.test", f"{label}.test:"]
        bits = self.emit(f"bitcast {VECTORS[BOOL]} {mask} to i{WIDTH}")
        is_needed = self.emit(f"icmp ne i{WIDTH} {bits}, 0")
        self.lines.append(f"br i1 {is_needed}, label %{label}.call, label %{label}.end")
        self.lines.append(f"{label}.call:")
        called = "poison"
        for lane in range(WIDTH):
            numbers = [self.emit(f"extractelement {kind} {a}, i32 {lane}") for a in args]
            result = self._call("double", name, numbers)
            called = self.emit(f"insertelement {kind} {called}, double {result}, i32 {lane}")
        mixed = self.select(mask, called, usual, DOUBLE)
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        return self.emit(f"phi {kind} [{usual}, %{label}.test], [{mixed}, %{label}.call]")

    def _elementary(self, op: str, args: Sequence[str]) -> str:
        """Call one of `elementary.FUNCTIONS`. The module gets its definition at the first call."""
        name, kind = f"vector.{op}", VECTORS[DOUBLE]
        if name not in self.module.parts:
            listing, body = Listing(), Emitter(self.module)
            listing.add(FUNCTIONS[op](*map(argument, range(len(args)))))
            names: list[str] = []
            literals = iter(listing.literals)
            for step, dtype, *operands in listing.instructions:
                if operands:
                    given = listing.instructions[operands[-1]][1]
                    names.append(body.pointwise(step, dtype, [names[k] for k in operands], given))
                elif step == "argument":
                    names.append(f"%x{next(literals)}")
                else:
                    names.append(body.constant(next(literals), dtype))
            parameters = ", ".join(f"{kind} %x{k}" for k in range(len(args)))
            head = f"define internal fastcc {kind} @{name}({parameters}) nounwind {{"
            self.module.parts[name] = "\n".join([head, *body.lines, f"ret {kind} {names[-1]} }}"])
        return self._call(kind, name, args, "call fastcc")
