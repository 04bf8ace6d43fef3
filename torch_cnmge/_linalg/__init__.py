"""Linear systems, one for each lane: dense, sparse or matrix-free, behind the interface `Form`."""

from .dense import Dense, dot, or_one, times
from .form import Form, Stored
from .systems import DenseSystem
