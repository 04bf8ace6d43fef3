"""Refusing cyclic, deep or absurdly large containers, before they are read or copied."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._problem.bounds import Bounds

_DEEPEST = 100
_MOST_ITEMS = 10**8  # In Python's containers. A shared container counts each time it appears.
_MOST_NUMBERS = 2**31
_CONTAINERS = (list, tuple, Mapping, Bounds)


def check_size(tree: Any, name: str, is_copied: bool = True) -> None:
    """Raise an error that names the argument `name` if `tree` is beyond the limits above.

    If the tree `is_copied`, the entries of its tensors, arrays and ranges count too.
    """
    seen: dict[int, tuple[int, int, int]] = {}

    def measure(node: Any, depth: int) -> tuple[int, int, int]:
        """The Python items in `node`, the numbers in those, and how deeply they are nested."""
        if isinstance(node, (Tensor, np.ndarray)):
            return 1, node.numel() if isinstance(node, Tensor) else node.size, 0
        if isinstance(node, range) and is_copied:
            return max(0, math.ceil((node.stop - node.start) / node.step)), 0, 0
        if not isinstance(node, _CONTAINERS):
            return 1, 1, 0
        if id(node) not in seen and depth < _DEEPEST:
            parts: Any = vars(node) if isinstance(node, Bounds) else node
            parts = parts.values() if isinstance(parts, Mapping) else parts
            if len(parts) > _MOST_ITEMS or set(map(type, parts)) <= {float, int, type(None)}:
                seen[id(node)] = len(parts), len(parts), 1
            else:
                items, numbers, heights = zip(*(measure(p, depth + 1) for p in parts), strict=True)
                seen[id(node)] = sum(items), sum(numbers), 1 + max(heights)
        if id(node) not in seen or depth + seen[id(node)][2] > _DEEPEST:
            raise ValueError(
                f"`{name}` holds itself, or is nested more than {_DEEPEST} deep. Flatten it."
            )
        return seen[id(node)]

    items, numbers, _ = measure(tree, 0)
    if items > _MOST_ITEMS:
        raise ValueError(
            f"`{name}` holds {items:,} items, and the limit is {_MOST_ITEMS:,}. Use a tensor."
        )
    if is_copied and numbers > _MOST_NUMBERS:
        raise ValueError(
            f"`{name}` holds {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}. Check its "
            "shape, or split the batch."
        )
