"""The endless stream of a stochastic search: a new seed at each step, and the next of `batches`."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import SequentialSampler

from .._saving import Stateful
from .draws import SEED_STRIDE, Draws, seeded

_END = object()
_EMPTY = "`batches` is empty. Check the data set, and `drop_last` if it is smaller than one batch."
_ONCE = (
    "`batches` can be iterated only once, and the search needs many passes. Give a DataLoader, a "
    "list, or an object whose __iter__ begins anew each time."
)


class Stream(Stateful):
    """Draws and batches that follow from `seed`, even if a loader shuffles. It stores no batch."""

    saved = ("_seed", "_steps", "_passes", "_place")

    def __init__(self, batches: Any, seed: int, device: torch.device) -> None:
        self._batches, self._seed, self._device = batches, seed, device
        self._steps = self._passes = self._place = 0  # `_place` counts within the present pass.
        self._iterator: Iterator[Any] | None = None
        self.period = 1  # The number of batches in one pass, or 1 if that is unknown.
        with suppress(TypeError):  # `batches` may have no length, even if it is a DataLoader.
            self.period = max(len(batches), 1)
        # A part of a pass through unshuffled data may hold only some of the classes.
        self.is_in_order = isinstance(getattr(batches, "sampler", None), SequentialSampler)

    def next(self) -> tuple[Draws, tuple[Any, ...]]:
        """The draws of one step, and its batch in a tuple, which is empty with no `batches`."""
        self._steps += 1
        draws = Draws(((self._seed + self._steps * SEED_STRIDE) % 2**63,))
        return draws, () if self._batches is None else (self._next_batch(),)

    def _next_batch(self) -> Any:
        if (batch := self._take()) is _END:
            self._passes, self._place, self._iterator = self._passes + 1, 0, None
            if (batch := self._take()) is _END:
                raise ValueError(_EMPTY if self._steps == 1 else _ONCE)
        self._place += 1
        return batch

    def _take(self) -> Any:
        if self._iterator is None:
            with seeded(self._seed_of(-1), self._device):
                self._iterator = self._begin_pass()
            for place in range(self._place):  # After a resume.
                self._item(place)
        return self._item(self._place)

    def _item(self, place: int) -> Any:
        assert self._iterator is not None
        if isinstance(self._batches, (list, tuple)):
            return next(self._iterator, _END)
        with seeded(self._seed_of(place), self._device):  # A sampler or a transform may draw.
            return next(self._iterator, _END)

    def _begin_pass(self) -> Iterator[Any]:
        if not isinstance(self._batches, (list, tuple)):
            return iter(self._batches)
        order = np.random.default_rng(self._seed_of(-1)).permutation(len(self._batches))
        return (self._batches[place] for place in order)

    def _seed_of(self, place: int) -> int:
        return hash((self._seed, self._passes, place)) % 2**63

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        super().load_state_dict(state, device)
        self.close()

    def close(self) -> None:
        """Let go of the iterator, which ends a loader's workers. A later batch begins it again."""
        self._iterator = None


def check_batches(batches: Any) -> None:
    is_iterable = hasattr(batches, "__iter__") or isinstance(batches, Sequence)
    if isinstance(batches, (Tensor, np.ndarray, Mapping, str)) or not is_iterable:
        raise TypeError(
            f"`batches` must be a DataLoader or a list of batches, not {type(batches).__name__}. "
            "To cut a tensor into batches, use its .split(size)."
        )
    if _is_one_batch(batches):
        raise TypeError(
            "`batches` looks like a single batch, such as (inputs, labels). Give a DataLoader, or "
            "cut the tensors: list(zip(inputs.split(size), labels.split(size)))."
        )
    # Iterating a DataLoader would start its workers, so its data set is tested in its place.
    # A data set that is meant for workers may fail in this process, so it is not iterated.
    source = getattr(batches, "dataset", batches)
    with torch.random.fork_rng(devices=[]):
        if _is_used_up(source, may_iterate=not getattr(batches, "num_workers", 0)):
            raise ValueError(_ONCE)


def _is_one_batch(batches: Any) -> bool:
    if type(batches) is not tuple or not all(isinstance(t, Tensor) for t in batches):
        return False
    return len({t.shape[:1] for t in batches}) == 1 and len({t.shape for t in batches}) > 1


def _is_used_up(source: Any, may_iterate: bool) -> bool:
    """Whether a second pass would find nothing left."""
    if isinstance(source, Iterator):  # A prefetcher with a length begins anew in its __iter__.
        return not isinstance(source, Sized) or type(source).__module__.startswith("torch.")
    if not (may_iterate and hasattr(source, "__iter__")):
        return False
    first = iter(source)
    return hasattr(first, "gi_frame") and first is iter(source)  # One generator serves all passes.


def form_of(batch: Any) -> Any:
    """Equal for two batches if they differ only in the entries of their tensors."""
    if isinstance(batch, Tensor):
        return type(batch), batch.shape, batch.dtype, batch.device, batch.layout
    if isinstance(batch, (dict, list, tuple)):
        return [form_of(item) for item in (batch.items() if isinstance(batch, dict) else batch)]
    # A tape would freeze the data of any other object, so that gets a form that equals no other.
    return batch if isinstance(batch, (str, int, float, type(None))) else object()
