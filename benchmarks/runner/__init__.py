"""What every study shares: its options, the loop over its runs, saved rows and tables."""

from .options import count, positive
from .study import Options, Row, Run, Study, changed
from .summary import grouped, mean_time, print_problems, print_solvers, solved_count
from .tables import print_rows, print_table

__all__ = [
    "Options",
    "Row",
    "Run",
    "Study",
    "changed",
    "count",
    "grouped",
    "mean_time",
    "positive",
    "print_problems",
    "print_rows",
    "print_solvers",
    "print_table",
    "solved_count",
]
