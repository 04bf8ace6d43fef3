"""The kinds of run that the default search tells apart, each as one table of settings.

`Plan.choose_profile` picks the table. The rest of the search reads its fields, and never asks what
kind of run it is in. A field that is a tuple "by generation" repeats its last entry.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple


class Width(NamedTuple):
    """How many children of a problem descend together: a share of `Plan.free_lanes`, in limits."""

    share: float
    least: int
    most: int


@dataclass(frozen=True)
class Patience:
    """The generations to wait for a lower value: more for each distinct minimum met, to a limit."""

    fixed: float
    per_minimum: float = 0.0
    most_minima: int = 1
    if_rugged: float = 0.0  # While a record among very many minima has been found too seldom.


class Agreement(NamedTuple):
    """The wait is cut to `wait` once `found` of at least `tried` starts have ended at the best."""

    found: int
    tried: int
    wait: int
    most_minima: float = math.inf  # The rule holds only until more minima than this have been met.
    # If positive, a child that ends at a copy of the best minimum counts as a start does, and this
    # share of all such descents and of those that ended elsewhere must agree.
    share: float = 0.0


@dataclass(frozen=True)
class Profile:
    """The defaults suit one unconstrained problem whose evaluations are cheap."""

    # The size of a generation. The first is narrow, as an easy problem ends there.
    widths: tuple[Width, ...] = Width(0.2, 1, 32), Width(2, 4, 128), Width(2, 8, 128)
    native_width: int = 256  # The most lanes in machine code. Selection is quadratic in them.
    least_children: int = 1  # A narrower generation descends several groups in turn.
    doubles_starts: bool = False  # Whether the first generation comes in growing groups.
    kept_minima: int = 64
    has_small_tensors: bool = True  # If so, torch's threads would only cost time.

    # Starts and operators.
    screened: tuple[int, int] = 1, 64  # A start is the lowest of this many points: least, most.
    screens_by_value: bool = False  # Whether screening skips the backward pass.
    start_weight: float = 1.0  # Multiplies the priors of the fresh starts.
    head_start: float = 1.0  # Multiplies `Operator.head_start`.
    # What one operator may spend, for each child of the generation. It may make one child more.
    operator_gradients: int = 12
    greed: float = 1.0  # How much the best operators and the best parents are favoured.
    rewards_per_gradient: bool = False  # Whether operators are judged by reward over cost.
    strategy_share: float = 0.1  # The share of the work for the evolution strategy.
    uses_symmetry: bool = True  # Whether idle variables are held, and a near copy is preferred.
    sized_apart: int = 16  # Up to this many zeros of `x0` are each given a size of their own.

    # Descents. Early ones are short, as a better start often beats a longer descent.
    rounds: tuple[int, ...] = 120, 24, 48, 72, 96, 120  # For a child, by generation.
    pairs: tuple[int, int] = 8, 16  # The memory of L-BFGS: for children, and in long descents.
    prefers_newton: bool = True  # Whether Newton's method comes first, where Hessians are cheap.
    newton_probes: float = math.inf  # The most gradients for a child's dense Hessian.
    squares_from: float = 1  # The generation that tests whether `fun` is a sum of squares.
    races: bool = False  # Whether a child is abandoned if it cannot become one of the best few.
    must_beat_best: bool = False  # Whether a child is abandoned if it cannot set a record.
    forward_differences: bool = True  # Whether children may use them, in place of central ones.
    resumes_best: bool = False  # Whether the best parent's descent goes on among the children.
    finishes_first: bool = False  # Whether children wait while that descent is falling fast.
    finishes_x0_at_once: bool = False  # Otherwise that descent waits until the search slows down.
    rounds_kinks: bool = True  # Whether children may first descend a smooth form of f.
    steers_alone: bool = True  # Whether one lane may descend to the target, or piece by piece.

    # Work that may not pay, such as Hessians, sweeps and early polishing.
    finish_share: float = 0.8  # The share of the work for long descents that no longer fall fast.
    side_share: float = math.inf  # The most that one such job may cost, as a share of all so far.
    polishes_late: bool = False  # Whether a record is polished only once that share affords it.
    polishes_all_minima: bool = True  # Otherwise, a tight minimum is listed as it was found.

    # Stopping.
    seeks_proof: bool = True  # Whether a default run stops at a minimum that is surely global.
    patience: Patience = Patience(3, 0.6, 20)
    patience_by_age: bool = True  # Whether an early record shortens the wait.
    agreements: tuple[Agreement, ...] = Agreement(3, 12, wait=2), Agreement(8, 12, wait=1)
    limits_work: bool = True  # Whether the run stops at `Plan.default_evals`.
    speed_up: float = 1.0  # Evaluations count this many times less toward that limit.
    counts_calls: bool = False  # Whether the fixed cost of each call counts toward that limit.

    # Epochs, each of which ends when the parents are forgotten.
    children_before_restart: int = 0  # The least that must fail to improve on the best parent.
    restart_wait: float = 1.0  # Multiplies `Recipe.restart_after`.
    discounts_unfinished: bool = False  # Whether an unfinished descent's slow gain counts little.
    crosses_champions: bool = False  # Whether every second epoch begins from earlier epochs' bests.


# Evaluations are cheap, so many lanes descend side by side.
WIDE = Profile()

# Rounds run as machine code, where a lane that ends is refilled. A long descent then holds up no
# other, and each evaluation of an operator costs as much as one of a descent.
NATIVE = Profile(
    rewards_per_gradient=True,
    rounds=(*WIDE.rounds, 300),
    newton_probes=8,
    resumes_best=True,
    finish_share=0.03,
    greed=2.0,
    restart_wait=2 / 3,
    discounts_unfinished=True,
    crosses_champions=True,
    patience=replace(WIDE.patience, if_rugged=100),
    speed_up=10,
)

# A lane that loses its race counts against the agreement, so many descents need a smaller share.
_COPIES_AGREE = Agreement(6, 3, wait=1, share=0.7), Agreement(12, 6, wait=1, share=0.5)

# A call costs more than a solver's round, so the search goes depth first: `x0` descends alone,
# later generations have few lanes, and each lane is taken to its end unless it falls behind.
DEEP = Profile(
    widths=(Width(0, 1, 64), Width(1, 1, 64), Width(2, 2, 64), Width(3, 3, 64)),
    least_children=4,
    has_small_tensors=False,
    screened=(3, 64),
    screens_by_value=True,
    head_start=0.5,
    rewards_per_gradient=True,
    strategy_share=0.0,
    sized_apart=3,
    rounds=(300,),
    pairs=(32, 32),
    prefers_newton=False,
    squares_from=0,
    finishes_first=True,
    races=True,
    rounds_kinks=False,
    side_share=0.25,
    polishes_late=True,
    patience=Patience(2, 2.0, 8),
    patience_by_age=False,
    # There are too few starts to rule out one more minimum among several.
    agreements=(*(rule._replace(most_minima=1) for rule in WIDE.agreements), *_COPIES_AGREE),
    counts_calls=True,
    children_before_restart=120,
)

# Many problems share each call, so every generation is as wide and as long as the first.
BATCH = Profile(
    widths=(Width(1, 8, 64),),
    native_width=0,
    kept_minima=8,
    screened=(16, 64),
    strategy_share=0.0,
    rounds=(120,),
    squares_from=0,
    steers_alone=False,
)

# The problems alone fill the device, so the time grows with every evaluation.
LARGE_BATCH = replace(
    BATCH,
    doubles_starts=True,
    has_small_tensors=False,
    screened=(8, 64),
    head_start=0.5,
    must_beat_best=True,
    rounds_kinks=False,
    finishes_x0_at_once=True,
    polishes_all_minima=False,
    patience=Patience(3),
    patience_by_age=False,
    agreements=(Agreement(2, 2, wait=0),),
)


def constrained(profile: Profile) -> Profile:
    """Under constraints, the values of `fun` do not rank points, so nothing may rely on them."""
    return replace(
        profile,
        native_width=0,
        screened=(1, 1),
        operator_gradients=0,
        strategy_share=0.0,
        uses_symmetry=False,  # The constraints need not share a symmetry of f.
        squares_from=math.inf,
        races=False,
        must_beat_best=False,
        rounds_kinks=False,
        forward_differences=False,
        steers_alone=False,
        seeks_proof=False,
    )


def of_one_basin(profile: Profile, starts: int) -> Profile:
    """The first generation is only those `starts` that a proof needs, and takes them to the end."""
    widths = Width(0, starts, starts), *(profile.widths[1:] or profile.widths)
    rounds = max(*profile.rounds, 300), *(profile.rounds[1:] or profile.rounds)
    return replace(profile, widths=widths, rounds=rounds, finishes_x0_at_once=True)


def thorough(profile: Profile, has_target: bool) -> Profile:
    """The user has said that a lower value exists, or has given time to spend: wait in full."""
    patience = Patience(1, 3.0, 100) if profile.patience == DEEP.patience else profile.patience
    # A budget for a costly function is often only a cap.
    rules = tuple(rule for rule in profile.agreements if rule.share and not has_target)
    profile = replace(profile, seeks_proof=profile.seeks_proof and not has_target)
    return replace(profile, patience=patience, patience_by_age=False, agreements=rules)
