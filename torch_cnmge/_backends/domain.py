"""`catch`: which errors mean that a trial point lies outside the domain of a function."""

from .._arrays import is_system_fault
from .._graph.authorship import Authorship, first_sentence, frames_of, is_ours
from .._status import warn

# How libraries refuse a value. Torch's `LinAlgError` is a `RuntimeError`.
_FROM_LIBRARIES = (ValueError, RuntimeError, AssertionError, ArithmeticError)


class Domain:
    """Sorts the errors of one run's functions, and counts those that were caught."""

    def __init__(self, catch: tuple[type[Exception], ...] | None, author: Authorship) -> None:
        self.catch, self.author = catch, author
        self.count = 0
        self.is_shielded = False  # Whether the functions are differentiated as in `shielding.py`.
        self._first = ""

    def excludes(self, error: Exception) -> bool:
        """Whether `error` only says that the point is outside the domain."""
        if is_system_fault(error) or is_ours(error):
            return False
        if self.catch is not None:
            return isinstance(error, self.catch)
        return isinstance(error, _FROM_LIBRARIES) and not self.author.raised(error)

    def note(self, error: Exception, name: str) -> None:
        if not self._first:
            where = self.author.line(frames_of(error))
            self._first = f"{type(error).__name__} from `{name}`{where}: {first_sentence(error)}"
        self.count += 1

    def report(self) -> None:
        """Give the run's one warning, if any error was caught."""
        count, self.count = self.count, 0
        if count:
            points = "1 trial point" if count == 1 else f"{count:,} trial points"
            warn(
                f"{points} raised an error, and ranked last as outside the domain. The first was "
                f"{self._first} Give `bounds` to keep the search inside the domain, or pass "
                "catch=() to let such errors end the run."
            )
