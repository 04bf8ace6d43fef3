"""Keeping trial points out of the running statistics of modules that a closure calls."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_MOST_ENTRIES = 1 << 20  # A larger buffer is a table or a mask, which is not worth a copy a call.


@contextmanager
def buffers_restored(whole: nn.Module | None = None) -> Iterator[None]:
    """Put back the buffers of modules in training mode: those in `whole`, or else any that this
    thread calls inside the block.
    """
    saved: dict[nn.Module, dict[str, tuple[Tensor, Tensor]]] = {}
    thread = threading.get_ident()

    def save(module: nn.Module, _: Any = None) -> None:
        if module.training and module not in saved and threading.get_ident() == thread:
            own = module.named_buffers(recurse=False)
            saved[module] = {n: (t, t.clone()) for n, t in own if _may_be_statistic(t)}

    for part in () if whole is None else whole.modules():
        save(part)
    handle = nn.modules.module.register_module_forward_pre_hook(save) if whole is None else None
    try:
        yield
    finally:
        if handle is not None:
            handle.remove()
        for module, buffers in saved.items():
            for name, (buffer, before) in buffers.items():
                if not buffer.equal(before):
                    buffer.data = before  # An in-place copy would spoil a graph that holds it.
                setattr(module, name, buffer)


def _may_be_statistic(buffer: Tensor) -> bool:
    is_plain = type(buffer) is Tensor and buffer.layout == torch.strided and not buffer.is_meta
    return is_plain and buffer.numel() <= _MOST_ENTRIES
