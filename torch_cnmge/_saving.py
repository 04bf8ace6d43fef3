"""How the parts of a run save their state, in a form that `weights_only=True` can load."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor


class Stateful:
    """Saves and restores the attributes named in `saved`."""

    saved: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        return {name: to_plain(getattr(self, name)) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        for name in self.saved:
            setattr(self, name, from_plain(state[name], getattr(self, name), device))


def to_plain(tree: Any) -> Any:
    """A copy of `tree` as CPU tensors, numbers, strings, lists and dicts."""
    if isinstance(tree, Stateful):
        return tree.state_dict()
    if isinstance(tree, torch.Generator):
        return tree.get_state()
    if isinstance(tree, Tensor):
        # A view would be saved with all of the storage behind it.
        return tree.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    if isinstance(tree, np.ndarray):
        return torch.from_numpy(tree.copy())
    if isinstance(tree, np.generic):
        return tree.item()
    if hasattr(tree, "_asdict"):
        tree = tree._asdict()
    if isinstance(tree, dict):
        return {key: to_plain(item) for key, item in tree.items()}
    return [to_plain(item) for item in tree] if isinstance(tree, (list, tuple)) else tree


def from_plain(plain: Any, like: Any, device: torch.device) -> Any:
    """Undo `to_plain` for a value of the type of `like`, which is reused if it has state."""
    if isinstance(like, Stateful):
        like.load_state_dict(plain, device)
        return like
    if isinstance(like, torch.Generator):
        return like.set_state(plain.cpu())
    if isinstance(like, np.ndarray):
        return plain.cpu().numpy().copy()
    if hasattr(like, "_fields"):
        return like._make(plain[name].to(device, copy=True) for name in like._fields)
    if isinstance(plain, list):
        return [from_plain(item, None, device) for item in plain]
    return plain.to(device, copy=True) if isinstance(plain, Tensor) else plain
