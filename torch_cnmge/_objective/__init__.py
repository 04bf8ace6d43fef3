"""The objective layer: the one gate to the user's function."""

from .._arrays import to_device, to_host
from .._backends.batched import Batched
from .._graph.draws import Draws
from .._problem.layout import Layout, as_tensor
from .._problem.tags import NO_TAGS, LaneTags
from .._trees import Function, map_tensors
from .best import Candidate, Incumbent, choose_rows, take_rows
from .bounds import Bounds
from .budget import RUNNING, SearchStopped
from .constraints import Constraint
from .context import solver_modes
from .curvature import Curvature, Product
from .gate import Gate
from .objective import ROUNDING, Evaluation, Objective, ranked
from .outputs import read_value
from .saving import Stateful, to_plain
from .space import Space, distances
from .starts import GivenStarts
