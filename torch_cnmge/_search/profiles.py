"""The kinds of run that the default search tells apart, and the settings of each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Profile:
    """Whatever differs between the kinds of run. `Plan.profile` picks one."""

    # Whether a polish may cost as much as the search so far, and so waits until it is affordable.
    polishes_late: bool = False


WIDE = Profile()  # Evaluations are cheap, so many lanes descend side by side.
DEEP = Profile(polishes_late=True)  # Evaluations are costly, so few lanes descend far.
