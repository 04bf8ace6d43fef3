"""Which node of a graph holds each tensor, through views and writes in place.

A tensor is identified by its storage and its place in that storage, because autograd and tensor
subclasses make new Python objects for the same numbers. A write in place gives the storage a new
node, so the graph holds no writes and does not depend on the strides that it was recorded with.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .graph import Builder, Meta, Node

aten = torch.ops.aten

# A view of a storage: shape, strides, offset, dtype, and torch's conjugate and negative bits.
_Place = tuple[Any, ...]


class Unrecordable(Exception):
    """The function did something that a graph cannot repeat. The message says what."""


def _place(t: Tensor) -> _Place:
    return t.shape, t.stride(), t.storage_offset(), t.dtype, t.is_conj(), t.is_neg()


@dataclass(slots=True)
class _Varying:
    """A storage whose numbers depend on the point."""

    storage: Any  # Kept alive, so that Python cannot reuse the storage's id.
    whole: _Place  # A view that covers every entry written so far.
    nodes: dict[_Place, Node]  # The node of each view that has been used since the last write.


class Aliases:
    """Maps tensors to nodes. A tensor that does not depend on the point becomes a constant."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._varying: dict[int, _Varying] = {}
        self._constants: dict[int, dict[_Place, Node]] = {}
        self.held_bytes = 0

    def varies(self, tensor: Tensor) -> bool:
        return tensor.layout is torch.strided and id(tensor.untyped_storage()) in self._varying

    def read(self, tensor: Tensor) -> Node:
        """The node that holds the present value of `tensor`."""
        builder = self._builder
        if tensor.layout is not torch.strided:
            return builder.constant(tensor.detach())
        key, place = id(tensor.untyped_storage()), _place(tensor)
        varying = self._varying.get(key)
        if varying is None:
            nodes = self._constants.setdefault(key, {})
            if place not in nodes:
                nodes[place] = builder.constant(tensor.detach())
            return nodes[place]
        node = varying.nodes.get(place)
        if node is None:
            node, size = self._flat(varying, tensor)
            if not (tensor.is_contiguous() and tensor.numel() == size):
                index = builder.constant(_entries(place, size, tensor.device))
                meta = Meta((tensor.numel(),), tensor.dtype)
                node = builder.add(aten.index_select.default, node, 0, index, meta=meta)
            node = varying.nodes[place] = reshaped(builder, node, tensor.shape)
        return node

    def bind(self, tensor: Tensor, node: Node) -> None:
        """Note that `node` computes `tensor`, which is a new result or a new view."""
        if tensor.layout is not torch.strided:
            raise Unrecordable("it makes a sparse tensor")
        storage, place = tensor.untyped_storage(), _place(tensor)
        varying = self._varying.get(id(storage))
        if varying is None:
            self._varying[id(storage)] = _Varying(storage, place, {place: node})
            self.held_bytes += storage.nbytes()
        else:
            varying.nodes.setdefault(place, node)

    def before_write(self, tensor: Tensor) -> None:
        """Copy the constants that share storage with `tensor`, so that they keep their values."""
        if tensor.layout is torch.strided:
            for node in self._constants.pop(id(tensor.untyped_storage()), {}).values():
                assert node.constant is not None
                node.constant = node.constant.clone()

    def write(self, tensor: Tensor, node: Node | None) -> None:
        """Note that `tensor` was overwritten by the value of `node`, or with `None` a constant."""
        if tensor.layout is not torch.strided:
            raise Unrecordable("it writes into a sparse tensor")
        builder, storage, place = self._builder, tensor.untyped_storage(), _place(tensor)
        size = storage.nbytes() // tensor.element_size()
        old = self._varying.pop(id(storage), None)
        if tensor.numel() == size:
            if node is not None:
                self.bind(tensor, node)
            return
        if node is None:
            if old is None:
                return
            node = builder.constant(tensor.detach().clone())
        if old is None:
            flat = builder.constant(tensor.detach().as_strided((size,), (1,), 0).clone())
        else:
            flat = self._flat(old, tensor)[0]
        whole = (size,), (1,), 0, *place[3:]
        nodes = {whole: self._scattered(flat, _entries(place, size, tensor.device), node)}
        self._varying[id(storage)] = _Varying(storage, whole, {**nodes, place: node})

    def _flat(self, varying: _Varying, tensor: Tensor) -> tuple[Node, int]:
        """The node of the storage as a vector, and its length."""
        builder, whole = self._builder, varying.whole
        if _place(tensor)[3:] != whole[3:]:
            raise Unrecordable("it writes into a tensor that it also reads as another type")
        size = varying.storage.nbytes() // tensor.element_size()
        flat = (size,), (1,), 0, *whole[3:]
        if flat not in varying.nodes:
            index, node = _entries(whole, size, tensor.device), varying.nodes[whole]
            if index.equal(torch.arange(size, device=tensor.device)):
                varying.nodes[flat] = reshaped(builder, node, (size,))
            else:
                zeros = builder.constant(tensor.new_zeros(size))
                varying.nodes[flat] = self._scattered(zeros, index, node)
        return varying.nodes[flat], size

    def _scattered(self, flat: Node, index: Tensor, value: Node) -> Node:
        builder = self._builder
        places, entries = builder.constant(index), reshaped(builder, value, index.shape)
        return builder.add(aten.scatter.src, flat, 0, places, entries, meta=flat.meta)


def reshaped(builder: Builder, node: Node, shape: tuple[int, ...]) -> Node:
    meta = Meta(tuple(shape), node.meta.dtype)
    if meta == node.meta:
        return node
    return builder.add(aten.reshape.default, node, list(shape), meta=meta)


def _entries(place: _Place, size: int, device: torch.device) -> Tensor:
    """(entries,) where in the storage each entry of a view lies."""
    return torch.arange(size, device=device).as_strided(*place[:3]).flatten().clone()
