"""Compiling and loading machine code. This is the one use of llvmlite.

Kernels are cached in the process alone, since a cache on disk would run whatever was put there.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Collection, Iterable
from functools import cache
from typing import Any, NamedTuple

from ..._graph.core.values import NoRule
from .driver import NAMES, driver_module
from .forms import Form
from .ir import Module
from .kernels import define_kernel

_KEPT_LIBRARIES = 64  # A program keeps its own libraries alive after they leave the cache.
lock = threading.RLock()  # Held while code is compiled, and while a cache of it is read or changed.
if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that another thread holds.
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


class Target(NamedTuple):
    triple: str
    processor: str
    features: str


class Library:
    """Loaded machine code, which stays in memory as long as this object does."""

    def __init__(self, module: Module, names: Iterable[str]) -> None:
        llvm = _llvm()
        # LLVM's engine only loads the object file. It takes ownership of its target machine, and so
        # gets a new one. Its empty module is in the global context, which cannot be freed too soon.
        loader = _new_machine(host())
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), loader)
        for name in module.externals:  # LLVM would end the process on a missing symbol.
            if not llvm.address_of_symbol(name):
                raise NoRule(f"the C library's {name} was not found")
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(compiled(module, host())))
        self._engine.finalize_object()
        self.addresses: dict[str, int] = {n: self._engine.get_function_address(n) for n in names}


@cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise NoRule(f"llvmlite could not be imported ({error})") from None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def host() -> Target:
    """This machine. Raises `NoRule` if it cannot run our machine code."""
    llvm = _llvm()
    triple = llvm.get_process_triple()  # Under emulation, this is not the machine's own processor.
    if (kind := triple.split("-")[0]) not in ("x86_64", "aarch64", "arm64"):
        raise NoRule(f"there is no machine code for the processor {kind}")
    try:  # LLVM does not notice when executable memory is refused, and the process would crash.
        llvm.check_jit_execution()
    except OSError:
        raise NoRule("the system grants no executable memory") from None
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems on ARM do not tell, and the processor's name is enough.
        features = ""
    if kind == "x86_64" and not {"+avx2", "+fma"}.issubset(features.split(",")):
        raise NoRule("the processor lacks AVX2 and FMA")
    return Target(triple, llvm.get_host_cpu_name(), features)


def _new_machine(target: Target) -> Any:
    kind = _llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(target.processor, target.features, opt=1, jit=True)


_machine = cache(_new_machine)


def compiled(module: Module, target: Target) -> bytes:
    """The object file of `module`."""
    llvm = _llvm()
    # LLVM frees types and constants only with their context, so each module gets its own.
    with lock, llvm.create_context() as context, llvm.parse_assembly(module.text(), context) as ir:
        ir.triple = target.triple
        ir.data_layout = str(_machine(target).target_data)
        ir.verify()  # Invalid IR raises here, where code generation would crash.
        return bytes(_machine(target).emit_object(ir))


@cache
def _driver() -> Library:
    return Library(driver_module(), NAMES)


def driver() -> Library:
    """The one driver. The lock keeps two threads from building two, of which one would be freed."""
    with lock:
        return _driver()


_kernels: dict[Form, tuple[Library, int]] = {}
_libraries: OrderedDict[Library, list[Form]] = OrderedDict()  # Least recent first.


def kernels_for(forms: Collection[Form]) -> list[tuple[Library, int]]:
    """The address of each form's kernel, with the library that must be held while it is used."""
    with lock:
        if missing := {f"kernel{k}": form for k, form in enumerate(forms) if form not in _kernels}:
            module = Module()
            for name, form in missing.items():
                define_kernel(module, name, form)
            library = Library(module, missing)
            # In this order, Ctrl-C cannot leave a kernel whose library is not listed.
            _libraries[library] = list(missing.values())
            for name, form in missing.items():
                _kernels[form] = library, library.addresses[name]
        found = [_kernels[form] for form in forms]
        for library, _ in found:
            _libraries.move_to_end(library)
        while len(_libraries) > _KEPT_LIBRARIES:
            for form in _libraries.popitem(last=False)[1]:
                _kernels.pop(form, None)
        return found


def clear_cache() -> None:
    """For benchmarks and tests of a cold start."""
    with lock:
        _kernels.clear()
        _libraries.clear()
