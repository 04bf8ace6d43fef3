"""Writing down the operations of one call, with a guard wherever the code looked at a value."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.draws import random_state
from .._trees import tensors_in
from .aliasing import Aliases, Unrecordable
from .authorship import Authorship, package_of
from .factorised import USING_LU, from_one_factorisation
from .graph import Builder, Meta, Node
from .operators import Traits, out_of_place, traits

aten = torch.ops.aten

ADAPTIVE = "its steps depend on values"
TRUTH = Meta((), torch.bool)
_MOST_CHANGES = 6
_MASKS = (torch.bool, torch.uint8)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_ALONG_AN_AXIS = ("gather", "scatter", "scatter_add", "scatter_reduce", "index_select", "index_add")
_COMPARISONS = ("eq_", "ne_", "lt_", "le_", "gt_", "ge_")  # In place, they keep their type.


class Read(NamedTuple):
    """A float that left torch, as by `.item()`. Nothing shows what became of it."""

    node: Node
    is_own: bool  # Whether the caller's code read it, and not a library's.
    where: str


class Transcript:
    """Carries out operations, and adds those that depend on the inputs to a graph."""

    def __init__(self, author: Authorship, device: torch.device, draws_vary: bool) -> None:
        """With `draws_vary`, random draws are inputs of the graph; otherwise, constants."""
        self.builder = Builder()
        self.aliases = Aliases(self.builder)
        self.guards: dict[Node, None] = {}  # Truth values that hold on the recorded path.
        self.reads: list[Read] = []
        self.draws: list[tuple[Node, Callable[[], Tensor]]] = []  # Each with how to draw it again.
        self._author, self._device, self._draws_vary = author, device, draws_vary
        self._branches: dict[Any, tuple[bool, int]] = {}  # The last way, and how often it changed.

    def input(self, tensor: Tensor) -> Node:
        node = Node(None, (), {}, Meta.of(tensor))
        self.aliases.bind(tensor, node)
        return node

    def where(self) -> str:
        return self._author.line(traceback.walk_stack(inspect.currentframe()))

    def prepare(self, operator: Any, args: Any, kwargs: Any) -> Callable[[Any], None] | None:
        """Call before the operator runs. Returns what must be told its result, if anything."""
        op, aliases = traits(operator), self.aliases
        if op.only_relabels:
            return None
        target = args[0] if op.writes_first else kwargs.get("out")
        if "out" in kwargs:
            kwargs = {name: value for name, value in kwargs.items() if name != "out"}
        if target is not None and not isinstance(target, Tensor):
            raise Unrecordable(f"it uses {operator}, which writes into a list of tensors")
        varies = self._varies(args[op.ignores_first :]) or self._varies(kwargs.values())
        state = random_state(self._device) if op.may_draw else None
        if not varies and target is None and state is None:
            return None
        node = self._node(operator, op, args, kwargs, target) if varies else None
        if target is not None:
            aliases.before_write(target)

        def finish(result: Any) -> None:
            source = node
            if kwargs and any(
                out is given for out in tensors_in(result) for given in kwargs.values()
            ):
                raise Unrecordable(f"it gives {op.name} several tensors to write into")
            if state is not None and state != random_state(self._device):
                if varies:
                    raise Unrecordable(f"it draws by {op.name} from a distribution that varies")
                if self._draws_vary:
                    source = self._draw(operator, args, kwargs, result)
            if source is not None and source.meta is None:
                source.meta = Meta.of(result)
            if target is not None:
                aliases.write(target, source)
            elif source is not None and op.name in USING_LU:
                parts = from_one_factorisation(self._carry_out, op.name, args, kwargs)
                for tensor, part in zip(result, parts, strict=True):
                    aliases.bind(tensor, aliases.read(part))
            elif source is not None:
                self.bind(result, source, op.name)

        return finish

    def _carry_out(self, operator: Any, *args: Any, **kwargs: Any) -> Any:
        """Run and record an operation that stands for part of another."""
        finish = self.prepare(operator, args, kwargs)
        result = operator(*args, **kwargs)
        if finish is not None:
            finish(result)
        return result

    def _varies(self, args: Any) -> bool:
        for arg in args:
            if isinstance(arg, Tensor) and self.aliases.varies(arg):
                return True
            if isinstance(arg, (list, tuple)) and self._varies(arg):
                return True
        return False

    def call(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Node:
        """The node of `function` on tensors as they are now. The caller sets its `meta`."""
        named = {name: self._argument(value) for name, value in kwargs.items()}
        return self.builder.add_call(function, [self._argument(arg) for arg in args], named, None)

    def _argument(self, arg: Any) -> Any:
        if isinstance(arg, Tensor):
            return self.aliases.read(arg)
        return [self._argument(item) for item in arg] if isinstance(arg, (list, tuple)) else arg

    def _node(self, operator: Any, op: Traits, args: Any, kwargs: Any, target: Any) -> Node | None:
        """The node of the operator's result, or of what it writes; `None` if that is constant."""
        function = out_of_place(operator) if op.writes_first and not op.ignores_first else operator
        if op.name in ("copy_", "fill_"):
            return self._assigned(self.aliases.read(args[1]), args[0], args[1].device)
        if op.name in _INDEXING:
            function, args = self._indexing(function, args)
        elif op.name == "_local_scalar_dense":
            return self.aliases.read(args[0])
        elif op.name in ("equal", "allclose"):
            test = aten.eq.Tensor if op.name == "equal" else aten.isclose.default
            if op.name == "equal" and args[0].shape != args[1].shape:
                return None
            node = self.call(test, args, kwargs)
            node.meta = Meta.of(test(*args, **kwargs))
            return self.all(node)
        elif op.name in ("_linalg_check_errors", "_assert_async"):
            self._hold_fixed(args[0])
            return None
        elif op.name == "native_batch_norm" and args[5]:
            args = (*args[:3], None, None, *args[5:])  # Training only writes the statistics.
        elif op.name == "masked_select":
            source, mask = torch.broadcast_tensors(*args)
            self._hold_fixed(args[1])
            function, args = aten.take.default, (source, mask.flatten().nonzero()[:, 0])
        elif op.is_data_dependent and op.name != "linalg_lstsq":
            self._fix_inputs(op, args)
            return None
        if self._device.type != "cpu":
            args = self._with_safe_indices(op.name.strip("_").removesuffix("_impl"), args)
        if target is None:
            return self.call(function, args, kwargs)
        function = function if op.writes_first else operator.overloadpacket
        node = self.call(function, args, kwargs)
        if len({t.dtype for t in tensors_in((args, target))}) == 1 and op.name not in _COMPARISONS:
            return node
        if op.name.strip("_").startswith(("index", "scatter", "masked")):  # They keep their type.
            return node
        node.meta = node.meta or Meta.of(function(*args, **kwargs))
        return self._assigned(node, target, target.device)

    def _with_safe_indices(self, name: str, args: Any) -> Any:
        """On a device an index out of range ends the context, so it is clamped and guarded."""

        def safe(index: Any, size: int) -> Any:
            if index is None or not self.aliases.varies(index):
                return index
            node, least = self.aliases.read(index), -size * (name in _INDEXING)
            clamped = self.builder.add(aten.clamp.default, node, least, size - 1, meta=node.meta)
            self._guard(node, clamped)
            return clamped

        if name in _INDEXING:
            return args[0], list(map(safe, args[1], args[0].shape)), *args[2:]
        if name in _ALONG_AN_AXIS and args[0].ndim:
            return *args[:2], safe(args[2], args[0].shape[args[1]]), *args[3:]
        return args

    def _assigned(self, node: Node, target: Tensor, device: torch.device) -> Node:
        """What `target` holds after the value of `node`, which is on `device`, is copied to it."""
        add, (shape, dtype) = self.builder.add, node.meta
        if dtype.is_complex and not target.is_complex():
            node = add(aten.real.default, node, meta=Meta(shape, dtype.to_real()))
        if node.meta.dtype != target.dtype or device != target.device:
            kind = {"dtype": target.dtype, "device": target.device}
            node = add(aten._to_copy.default, node, meta=Meta(shape, target.dtype), **kind)
        if shape != target.shape:
            node = add(aten.expand.default, node, list(target.shape), meta=Meta.of(target))
        return node

    def _indexing(self, function: Any, args: Any) -> tuple[Any, Any]:
        """A mask decides a shape, so it is guarded and becomes constant indices."""
        tensor, indices, *rest = args
        masks = [index for index in indices if index is not None and index.dtype in _MASKS]
        if rest and len(masks) == len(indices) == 1 and rest[0].numel() == 1 and not any(rest[1:2]):
            # One number is written, so no shape depends on the mask.
            mask = masks[0][(..., *[None] * (tensor.ndim - masks[0].ndim))]
            if mask.dtype is torch.bool and rest[0].dtype is tensor.dtype:
                return aten.where.self, (mask, rest[0].reshape(()), tensor)
        fixed: list[Tensor | None] = []
        for index in indices:
            if index is None or index.dtype not in _MASKS:
                fixed.append(index)
                continue
            if index.ndim == 0:
                raise Unrecordable("it indexes by a truth value")
            self._hold_fixed(index)
            fixed += index.nonzero().unbind(1)
        return function, (tensor, fixed, *rest[:2])

    def _fix_inputs(self, op: Traits, args: Any) -> None:
        """An operator like `nonzero` gives a constant, as long as its inputs stay the same."""
        for tensor in filter(self.aliases.varies, tensors_in(args)):
            if tensor.is_floating_point() or tensor.is_complex():
                raise Unrecordable(f"the shape that {op.name} returns depends on values")
            self._hold_fixed(tensor)

    def _hold_fixed(self, tensor: Tensor) -> None:
        """Guard that `tensor` has the values that it has now."""
        if self.aliases.varies(tensor):
            self._guard(self.aliases.read(tensor), self.builder.constant(tensor.clone()))

    def _guard(self, node: Node, value: Node | int) -> None:
        test = aten.eq.Tensor if isinstance(value, Node) else aten.eq.Scalar
        is_same = self.builder.add(test, node, value, meta=Meta(node.meta.shape, torch.bool))
        self.guards[self.all(is_same)] = None

    def all(self, node: Node) -> Node:
        return self.builder.add(aten.all.default, node, meta=TRUTH) if node.meta.shape else node

    def bind(self, result: Any, node: Node, name: str) -> None:
        """`node` gives `result`, which the operator of that `name` returned."""
        if isinstance(result, Tensor):
            self.aliases.bind(result, node)
        elif isinstance(result, (list, tuple)):
            for place, item in enumerate(result):
                if item is not None:
                    self.bind(item, self.builder.item(node, place), name)
        elif not isinstance(node.meta, Meta) or isinstance(result, complex):
            if result is not None:
                raise Unrecordable(f"{name} hands Python a value")
        elif isinstance(result, float):
            self._read(node)
        elif result is True:
            self.guards[self.all(node)] = None
        else:
            self._guard(node, result)
        if isinstance(result, bool):
            self._note_branch(result)

    def _note_branch(self, taken: bool) -> None:
        """A check always goes one way. A test that keeps changing gives each point its own path."""
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        outside = (frame for frame in frames if package_of(frame) != "torch_cnmge")
        site = tuple((frame.f_code, frame.f_lasti) for frame in islice(outside, 4))
        last, changes = self._branches.get(site, (taken, 0))
        self._branches[site] = taken, changes + (taken != last)
        if changes >= _MOST_CHANGES:
            raise Unrecordable(ADAPTIVE)

    def _read(self, node: Node) -> None:
        frame = inspect.currentframe()
        while frame is not None and package_of(frame) in ("torch_cnmge", "torch"):
            # Torch's own checks are a library's; its thin wrappers, such as `format`, are not.
            if frame.f_globals["__name__"].startswith(("torch.distributions", "torch.nn")):
                break
            frame = frame.f_back
        is_own = frame is None or self._author.is_own(frame)
        self.reads.append(Read(node, is_own, self.where() if is_own else ""))

    def _draw(self, operator: Any, args: Any, kwargs: Any, result: Any) -> Node:
        if not isinstance(result, Tensor):
            raise Unrecordable(f"it draws by {operator}")
        args = [arg.detach().clone() if isinstance(arg, Tensor) else arg for arg in args]
        node = Node(None, (), {}, Meta.of(result))
        self.draws.append((node, lambda: operator(*args, **kwargs).clone()))
        return node
