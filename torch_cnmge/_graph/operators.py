"""What the recorder must know of torch's operators."""

from functools import cache
from typing import Any, NamedTuple

import torch

from .aliasing import Unrecordable
from .graph import name_and_overload

# Their results depend on the shape of a tensor, and not on its values.
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("randint_like", "new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    *("_new_zeros_with_same_feature_meta", "is_same_size", "_has_same_storage_numel"),
}
# These replace every value of their first argument.
_OVERWRITING = {
    *("copy_", "fill_", "zero_", "normal_", "uniform_", "bernoulli_", "exponential_", "random_"),
    *("cauchy_", "log_normal_", "geometric_"),
}


class Traits(NamedTuple):
    name: str
    writes_first: bool  # It works in place.
    ignores_first: bool  # The values of its first argument do not matter.
    only_relabels: bool  # It shows a storage in another way, and computes nothing.
    may_draw: bool
    is_data_dependent: bool  # It returns a Python value, or a shape that depends on values.


@cache
def traits(operator: Any) -> Traits:
    name, tags = name_and_overload(operator)[0], operator.tags
    changes_shape = torch.Tag.inplace_view in tags
    return Traits(
        name,
        writes_first=_out_of_place_name(name) is not None and not changes_shape,
        ignores_first=name in _SHAPE_ONLY or name in _OVERWRITING,
        only_relabels=changes_shape or name in ("as_strided", "detach", "alias", "lift_fresh"),
        may_draw=torch.Tag.nondeterministic_seeded in tags,
        is_data_dependent=bool(
            {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}.intersection(tags)
        ),
    )


def _out_of_place_name(name: str) -> str | None:
    if name.startswith("__i") and name.endswith("__"):  # Such as __iand__.
        return "__" + name[3:]
    return name[:-1] if name.endswith("_") and not name.endswith("__") else None


def out_of_place(operator: Any) -> Any:
    """The operator that returns what `operator` writes into its first argument."""
    name, overload = name_and_overload(operator)
    name = "index_put" if name == "_index_put_impl_" else _out_of_place_name(name) or name
    family = getattr(getattr(torch.ops, operator.namespace), name, None)
    if family is None:
        raise Unrecordable(f"it uses {operator}, which only works in place")
    # The overloads of the two need not share their names, so the arguments choose among them.
    twin = getattr(family, overload, None) if name != "pow" else None
    return family if twin is None else twin
