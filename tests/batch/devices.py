"""What can be learnt about the device path without a device.

`Accelerator` runs a whole search on tensors that say they are on `meta` and keep their numbers in
a hidden CPU tensor. As CUDA does, it refuses to mix them with real CPU tensors.

To count the waits of a default run: PYTHONPATH=tests python -m batch.devices
"""

import re
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import torch
import torchgen
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_cnmge

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
PACKAGE = str(Path(torch_cnmge.__file__).parent)
# On CUDA these read a value, a size or an error code back before they return.
WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"),
    *("_linalg_eigh", "linalg_eig", "_linalg_eigvals", "_linalg_svd", "linalg_lstsq"),
    *("linalg_pinv", "cholesky_solve", "cholesky_inverse"),
}
# Missing in some releases of torch that we support, whatever the installed one has.
NOT_ON_MPS = {
    *("_linalg_eigh", "linalg_eig", "_linalg_eigvals", "_linalg_svd", "linalg_pinv", "linalg_qr"),
    *("linalg_lu_solve", "linalg_lu_factor_ex", "linalg_cholesky_ex"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False  # It has numbers.

    @staticmethod
    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, numbers.shape, **layout, dtype=numbers.dtype, device=DEVICE
        )
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("The pretend accelerator is used outside its block.")

    def untyped_storage(self):
        return self.numbers.untyped_storage()  # So that views share one, as on a real device.

    def tolist(self):
        return self.cpu().tolist()


def _map(change, tree):
    if isinstance(tree, torch.Tensor):
        return change(tree)
    return type(tree)(_map(change, item) for item in tree) if type(tree) in (list, tuple) else tree


class Accelerator(TorchDispatchMode):
    """Carries out the operations, and records them and where they would make the host wait."""

    def __init__(self, like_mps=False):
        super().__init__()
        self.waits, self.operations, self.like_mps = Counter(), set(), like_mps
        self.generators = _Generators()

    def wait(self, reason):
        frame = sys._getframe()
        while frame := frame.f_back:
            code = frame.f_code
            is_helper = code.co_name == "to_host" or code.co_filename.endswith("devices.py")
            if code.co_filename.startswith(PACKAGE) and not is_helper:
                self.waits[f"{Path(code.co_filename).stem}.{code.co_name}: {reason}"] += 1
                return
        self.waits[reason] += 1

    def note(self, func, args, kwargs):
        self.operations.add(func)
        name = func._opname
        if self.like_mps and (name in NOT_ON_MPS or not has_kernel(func, "MPS")):
            raise NotImplementedError(f"The operator '{func}' is not implemented for MPS.")
        if name in WAITING:
            self.wait(name)
        elif name in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1]):
            self.wait("mask indexing")
        elif func is torch.ops.aten.repeat_interleave.Tensor and not kwargs.get("output_size"):
            self.wait(name)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, given, strays = dict(kwargs or {}), {}, []

        def unwrap(tensor):
            if isinstance(tensor, OnDevice):
                given[id(tensor.numbers)] = tensor
                return tensor.numbers
            if tensor.ndim:
                strays.append(tensor)
            return tensor

        name, plain = func._opname, _map(unwrap, args)
        kwargs = {key: _map(unwrap, value) for key, value in kwargs.items()}
        destination = kwargs.get("device") or (DEVICE if given else CPU)
        if name == "copy_":
            destination = DEVICE if isinstance(args[0], OnDevice) else CPU
        if name in ("_to_copy", "copy_"):
            source = DEVICE if isinstance(args[name == "copy_"], OnDevice) else CPU
            queued = kwargs.get("non_blocking") or args[2:] == (True,)
            if source != destination and (source == DEVICE or (strays and not queued)):
                self.wait("download" if source == DEVICE else "upload")
        elif given and strays:
            # CUDA accepts CPU indices, at the price of a blocking copy.
            indices = args[1] if name in INDEXING else ()
            if not all(any(stray is index for index in indices) for stray in strays):
                raise RuntimeError(f"{func} mixes a CPU tensor with tensors on the device.")
            self.wait("indices on the host")
        generator = kwargs.get("generator")
        # A seed is drawn on `generator.device`, which a pretend generator cannot report.
        if (
            name != "randint"
            and generator is not None
            and (generator in self.generators) != (destination == DEVICE)
        ):
            raise RuntimeError(f"{func} is given a generator of another device.")
        if given or destination == DEVICE:
            self.note(func, args, kwargs)
        if "device" in kwargs:
            kwargs["device"] = CPU
        output = func(*plain, **kwargs)
        if destination != DEVICE:
            return output

        def wrap(tensor):
            if self.like_mps and tensor.dtype == torch.float64:
                raise TypeError(f"{func} gives float64, which MPS does not support.")
            return given[id(tensor)] if id(tensor) in given else OnDevice(tensor)

        return _map(wrap, output)


class _Literals(TorchFunctionMode):
    """`torch.tensor(..., device="meta")` would drop its numbers before any dispatch."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        if name == "new_tensor" and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        is_literal = name in ("tensor", "as_tensor") and not isinstance(args[0], torch.Tensor)
        if is_literal and kwargs.get("device") == DEVICE:
            return func(*args, **{**kwargs, "device": CPU}).to(DEVICE)
        if (
            name == "__setitem__"
            and isinstance(args[0], OnDevice)
            and not isinstance(args[2], torch.Tensor)
        ):
            args = (*args[:2], args[0].new_full((), args[2]))
        return func(*args, **kwargs)


@contextmanager
def accelerator(like_mps=False):
    """Inside, `tensor.to(DEVICE)` moves a tensor to the pretend accelerator.

    With `like_mps` it refuses float64, and the operations that Apple's GPUs lack.
    """
    watch, real = Accelerator(like_mps), torch.Generator

    class Either(type):
        def __instancecheck__(cls, instance):
            return isinstance(instance, real)

        def __call__(cls, device="cpu"):
            generator = real()
            if torch.device(device) == DEVICE:
                watch.generators.add(generator)
            return generator

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.Generator", Either("Generator", (), {})))
        stack.enter_context(_Literals())
        yield stack.enter_context(watch)


class _Generators:
    """A set of generators. Dispatch may hand over a new Python object for the same one."""

    def __init__(self):
        self._held = {}

    def add(self, generator):
        self._held[generator._cdata] = generator

    def __contains__(self, generator):
        return generator._cdata in self._held


@cache
def has_kernel(operation, backend="CUDA") -> bool:
    """According to the table of operators from which torch is built, which it ships."""
    if operation.namespace != "aten":
        return True
    entry = _operator_table()[str(operation).removeprefix("aten.").removesuffix(".default")]
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        entry += _operator_table()[delegate[1]]
    if "ufunc_inner_loop" in entry or "dispatch:" not in entry:
        return True  # Generated for every backend, or made of other operations.
    found = re.search(rf"\b({backend}|Composite(Ex|Im)plicitAutograd(NonFunctional)?)[,:]", entry)
    return found is not None


@cache
def _operator_table():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = re.sub(r"#.*", "", path.read_text(encoding="utf-8")).split("\n- func: ")[1:]
    return {entry[: entry.index("(")]: entry for entry in entries}


def waits_on_rosenbrock(**keywords):
    """The waits by place, and the batched calls, of a whole run in 30 variables."""
    calls = []

    def rosenbrock(x):
        calls.append(None)
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    with accelerator() as watch:
        x0 = torch.full((30,), -1.2, dtype=torch.float64, device=DEVICE)
        result = torch_cnmge.minimize(rosenbrock, x0, **keywords)
        waits = watch.waits.copy()
        assert result.fun < 1e-12
    return waits, len(calls)


if __name__ == "__main__":
    waits, calls = waits_on_rosenbrock()
    print(*(f"{count:5} {place}" for place, count in waits.most_common()), sep="\n")
    print(f"{waits.total()} waits in {calls} batched calls: {waits.total() / calls:.2f} a call.")
