"""Turning TF32 off: with ten bits of mantissa, factorisations fail and descents stall.

Torch has an older switch for products and one for cuDNN, and from 2.9 a newer `fp32_precision` for
each kind of operation. Setting an older switch sets the newer ones too. Reading it raises an error
if they disagree. So the older switches are set, and all are put back.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch

Setting = TypeVar("Setting")

_lock = threading.Lock()
# The switches are global, so the first search to begin sets them, and the last to end resets them.
_restorers: list[Callable[[], None]] = []


@contextmanager
def full_precision() -> Iterator[None]:
    with _lock:
        _restorers.append(_restorers[0] if _restorers else _turn_off())
    try:
        yield
    finally:
        with _lock:
            restore = _restorers.pop()
            if not _restorers:
                restore()


def _turn_off() -> Callable[[], None]:
    """Returns a function that puts all the switches back."""
    cuda, cudnn = torch.backends.cuda, torch.backends.cudnn
    parts = (torch.backends.mkldnn, "matmul"), (cuda, "matmul"), (cudnn, "conv"), (cudnn, "rnn")
    kinds: list[Any] = [getattr(*part, None) for part in parts]
    newer = [(kind, kind.fp32_precision) for kind in kinds if hasattr(kind, "fp32_precision")]
    allows_tf32 = _read(lambda: cuda.matmul.allow_tf32, False)
    products = _read(torch.get_float32_matmul_precision, "high" if allows_tf32 else "highest")
    convolutions = _read(lambda: cudnn.allow_tf32, True)

    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    for kind, _ in newer:
        if kind.fp32_precision == "tf32":  # It inherits that from a global setting.
            kind.fp32_precision = "ieee"

    def restore() -> None:
        torch.set_float32_matmul_precision(products)
        cudnn.allow_tf32 = convolutions
        for kind, precision in newer:
            # "none" inherits the global setting. Prefer it if that restores the old value.
            kind.fp32_precision = "none"
            if kind.fp32_precision != precision:
                kind.fp32_precision = precision

    return restore


def _read(older_switch: Callable[[], Setting], default: Setting) -> Setting:
    with suppress(RuntimeError):
        return older_switch()
    return default
