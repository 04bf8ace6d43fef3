"""The ranks of a process group, kept in step so that a failure on one is an error on all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch.distributed as dist


class Communicator:
    """Sends messages between ranks. Without a group there is one rank, and nothing is sent.

    Every message starts with the same collective, which carries either a payload or a failure.
    So a rank that fails can answer whichever message the others send next, and none hangs.
    """

    def __init__(self, group: Any = None) -> None:
        self._group, self.rank, self.size = group, 0, 1
        self._in_step = True  # Whether the other ranks will answer this rank's next message.
        if group is None:
            return
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "`group` must be a torch.distributed process group that this process belongs to, "
                f"or None; got {group!r}. Call init_process_group(), and pass "
                "torch.distributed.group.WORLD."
            )
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    @contextmanager
    def together(self) -> Iterator[None]:
        """All ranks leave this block normally, or all with an exception."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and self._in_step:
                with suppress(Exception):  # The first error says more than a lost connection.
                    self._all_gather(f"{type(error).__name__}: {error}", None)
            raise
        self.exchange(None)

    def exchange(self, payload: Any) -> list[Any]:
        """Every rank's `payload`, on every rank."""
        if self.size == 1:
            return [payload]
        messages = self._all_gather(None, payload)
        for rank, (failure, _) in enumerate(messages):
            if failure is not None:
                raise RuntimeError(f"Rank {rank} of `group` failed with {failure}")
        self._in_step = True
        return [payload for _, payload in messages]

    def any(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank."""
        return any(self.exchange(flag))

    def gather(self, payload: Any) -> list[Any]:
        """Every rank's `payload` on rank 0, and an empty list on the others."""
        if self.size == 1:
            return [payload]
        payloads: list[Any] = [None] * self.size if self.rank == 0 else []
        with self._if_none_failed() as first:
            dist.gather_object(payload, payloads or None, dst=first, group=self._group)
        return payloads

    def scatter(self, payloads: list[Any] | None) -> Any:
        """This rank's item of the `payloads` that rank 0 gives."""
        if self.size == 1 and payloads is not None:
            return payloads[0]
        received: list[Any] = [None]
        with self._if_none_failed() as first:
            dist.scatter_object_list(received, payloads, src=first, group=self._group)
        return received[0]

    @contextmanager
    def _if_none_failed(self) -> Iterator[int]:
        """Wraps a collective that cannot carry a failure. Yields the global number of rank 0."""
        self.exchange(None)
        self._in_step = False
        yield dist.get_global_rank(self._group, 0)
        self._in_step = True

    def _all_gather(self, failure: str | None, payload: Any) -> list[Any]:
        self._in_step = False  # After a failure or a broken collective, no rank would answer.
        messages: list[Any] = [None] * self.size
        dist.all_gather_object(messages, (failure, payload), group=self._group)
        return messages
