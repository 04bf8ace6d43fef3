"""Writing down the operations of one call, with a guard wherever the code looked at a value."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.draws import random_state
from .._trees import tensors_in
from .aliasing import Aliases, Unrecordable
from .authorship import Authorship, current_frames, package_of
from .factorised import USING_LU, from_one_factorisation
from .graph import Builder, Meta, Node
from .operators import Traits, out_of_place, traits

aten = torch.ops.aten

ADAPTIVE = "its steps depend on values"
TRUTH = Meta((), torch.bool)
_MOST_CHANGES = 6  # A test whose outcome changes this often marks the function as adaptive.
_MASKS = (torch.bool, torch.uint8)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_ALONG_AN_AXIS = ("gather", "scatter", "scatter_add", "scatter_reduce", "index_select", "index_add")
# In place, a comparison keeps the target's dtype. Out of place, it returns bool.
_COMPARISONS = ("eq_", "ne_", "lt_", "le_", "gt_", "ge_")


class Read(NamedTuple):
    """A float that Python read out of a tensor, as by `.item()`. Its later use cannot be seen."""

    node: Node
    is_own: bool  # Whether the user's own code read the float, as opposed to a library.
    where: str  # The user's line, for a warning.


class Transcript:
    """Adds to a graph those operations of a call that depend on its inputs.

    A tensor *varies* if its values depend on the inputs. A *guard* is a node that is true at the
    points where the function would take the recorded path.
    """

    def __init__(self, author: Authorship, device: torch.device, draws_vary: bool) -> None:
        """With `draws_vary`, random draws are inputs of the graph; otherwise, constants."""
        self.builder = Builder()
        self.aliases = Aliases(self.builder)
        self.guards: dict[Node, None] = {}  # An ordered set.
        self.reads: list[Read] = []
        # The input node of each random draw, and a function that makes the draw again.
        self.draws: list[tuple[Node, Callable[[], Tensor]]] = []
        self._author, self._device, self._draws_vary = author, device, draws_vary
        # For each test in the source: its last outcome, and how often the outcome has changed.
        self._branches: dict[Any, tuple[bool, int]] = {}

    def input(self, tensor: Tensor) -> Node:
        node = Node(None, (), {}, Meta.of(tensor))
        self.aliases.bind(tensor, node)
        return node

    def where(self) -> str:
        return self._author.line(current_frames())

    def prepare(self, operator: Any, args: Any, kwargs: Any) -> Callable[[Any], None] | None:
        """Call before the operator runs. Pass its result to the function returned, if any."""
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
        """Run and record one of the simpler operations into which an operator is rewritten."""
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
        """Add a node that calls `function` on the present values of `args`. It has no `meta`."""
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
            # In training, the result does not depend on the running statistics.
            args = (*args[:3], None, None, *args[5:])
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
        if op.name.strip("_").startswith(("index", "scatter", "masked")):
            return node  # These operators return the dtype of the target.
        node.meta = node.meta or Meta.of(function(*args, **kwargs))
        return self._assigned(node, target, target.device)

    def _with_safe_indices(self, name: str, args: Any) -> Any:
        """Clamp and guard each index that varies: one out of range would end the CUDA context."""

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
        """`node`, which is on `device`, converted to the dtype, device and shape of `target`."""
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
        """Replace each mask by constant indices and a guard, since a mask decides a shape."""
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
        """Note that `node` computes `result`. `name` is the operator's, for an error.

        A result that is a Python integer or truth value gets a guard, and a float is a `Read`.
        """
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
            self._note_read(node)
        elif result is True:
            self.guards[self.all(node)] = None
        else:
            self._guard(node, result)
        if isinstance(result, bool):
            self._note_branch(node, result)

    def _note_branch(self, test: Node, outcome: bool) -> None:
        """Give up on an adaptive function, in which each point takes a path of its own.

        A check of the input has the same outcome every time that it runs. The test of an adaptive
        step keeps changing. A test is known by its line, the lines that called it, and its last
        two operations, which tell apart several tests on one line.
        """
        lines = (
            (frame.f_code.co_filename, number)
            for frame, number in current_frames()
            if package_of(frame) != "torch_cnmge"
        )
        operations = (
            (node.op, *(arg for arg in node.args if isinstance(arg, (int, float))))
            for node in (test, *test.sources)
        )
        site = (*islice(lines, 4), *operations)
        last, changes = self._branches.get(site, (outcome, 0))
        self._branches[site] = outcome, changes + (outcome != last)
        if changes >= _MOST_CHANGES:
            raise Unrecordable(ADAPTIVE)

    def _note_read(self, node: Node) -> None:
        # Torch's checks of arguments count as a library's reads. A read by one of its thin
        # wrappers, such as `format`, belongs to the code that called the wrapper.
        readers = (
            frame
            for frame, _ in current_frames()
            if package_of(frame) not in ("torch_cnmge", "torch")
            or frame.f_globals["__name__"].startswith(("torch.distributions", "torch.nn"))
        )
        reader = next(readers, None)
        is_own = reader is None or self._author.is_own(reader)
        self.reads.append(Read(node, is_own, self.where() if is_own else ""))

    def _draw(self, operator: Any, args: Any, kwargs: Any, result: Any) -> Node:
        if not isinstance(result, Tensor):
            raise Unrecordable(f"it draws by {operator}")
        args = [arg.detach().clone() if isinstance(arg, Tensor) else arg for arg in args]
        node = Node(None, (), {}, Meta.of(result))
        self.draws.append((node, lambda: operator(*args, **kwargs).clone()))
        return node
