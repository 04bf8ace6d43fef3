"""The tuned constants of the default search, each with its reason.

They were set on the shifted suite and the tuning workloads; docs/benchmarks.md has the method. A
dict by 1 and 2 is for solvers of that order. Each operator's sizes are in `operators/table.py`.
"""

# Memory, in vectors of n numbers.
FIXED_VECTORS = 14  # Of each problem: the start, the box, the best points and their gradients.
VECTORS_PER_POINT = 16  # Selection, polls and sweeps hold about so many copies of each point.
KEPT_MINIMA, KEPT_MINIMA_OF_BATCH = 64, 8  # Selection is quadratic in these.
PAIRWISE_COPIES = 2  # Of the table of distances that it holds.
LANES_AT_ONCE = {"cpu": 8192}  # More would fall out of the caches.

# Lanes. A lane is free while a round takes little longer with it than without.
FREE_STATE, FREE_STATE_ON_DEVICE = 200_000, 12_000_000  # Entries that take as long as the launches.
MORE_ON_DEVICE = 16  # Times the caps on lanes below.
FIRST_SHARE, MOST_FIRST_LANES = {1: 0.1, 2: 0.5}, 32  # Of the free lanes: easy problems end soon.
LEAST_LANES, MOST_LANES = {1: 12, 2: 6}, {1: 128, 2: 64}  # Later: enough for most operators.
MOST_PAID_LANES = 64  # In a batch, or for a costly objective.
BATCH_LANES = 8  # What each problem gets when a batch alone fills the device.
ROUNDS_TO_CONVERGE = {1: 60, 2: 30}  # A small budget goes to few lanes, so that they finish.
LEAST_CHILDREN = 4  # Of a costly generation, so that it says something about improvement.
STRAGGLERS, LANES_WITH_STRAGGLERS = 0.25, 8  # The share that goes on in the next generation,
OLDEST_STRAGGLER = 3  # and how often.
# In machine code: the microseconds of a generation's descents, which are about twice those of its
# Python, and of a round for each entry of the solver's state.
NATIVE_DESCENTS, NATIVE_ENTRY = 30_000, 2e-4
MOST_NATIVE_LANES = 256  # Selection is quadratic in these.
LONG_EVALS, LONG_SECONDS = 100_000, 2.0  # Budgets that repay compiling, if they are spent whole.
WIDER_AFTER = 6  # Generations. A search that settles sooner gains nothing from wider ones.
SLOW_CALL = 40  # A `Footprint.overhead` of about 1.5 ms, which is several rounds of L-BFGS.
SIDE_SHARE = 0.25  # Of a costly run's evaluations, for jobs that may not pay.

# Starts are the lowest of a group of points, as a descent costs dozens of evaluations.
MOST_SCREENED, SCREENED_ENTRIES = 64, 16_000  # While the group is free.
SCREENED_IN_BATCH, SCREENED_IF_COSTLY, SCREENED_TYPICAL = 16, 3, 4
FEW_VARIABLES, SCREENED_IN_BOX = 6, 24  # Values alone can cover a box of so few.
FIRST_RANGE, FIRST_RANGE_OF_MODEL = (0.3, 10.0), (0.3, 3.0)  # Distances, in sizes of x0.
FIRST_SWEEP_POINTS, FIRST_SWEEP_RANGE = 64, (6.0, 6.0)  # It solves a separable function at once.
SIZES, COSTLY_SIZES = 16, 3  # Variables that start at zero and are given a size one by one.

# Sizes of n up to which a dense Hessian costs less than a quick look for a band, less than a
# thorough look, little enough for ordinary descents, and little enough as a last resort.
TINY, SMALL, MEDIUM, LARGE = 24, 64, 128, 2000
HESSIANS_FOR_CHILDREN, HESSIANS_FOR_BEST = 1000, 50  # That a default run must be able to pay for.
HESSIANS_TO_REPAY = 8  # The fewest with which a Newton descent gets anywhere.
NARROW_BAND = 12  # Probes of a Hessian so cheap that the first descent uses it.
# Children descend by Levenberg-Marquardt if a Jacobian costs so many gradients, or if so many
# lanes of it are free. Up to the second cost, they do in every other generation.
JACOBIAN_GRADIENTS, FREE_JACOBIANS = (4, 24), 8
CALLS_FOR_SQUARES = 32  # More than it takes to notice residuals and to probe them.
LARGEST_BFGS = 300  # Its matrix takes n² a round, and it needs about 150 n rounds.

# The descent that comes before all else if there is a target, as it often is enough.
OPENING_ROUNDS, OPENING_TENSORS = 40, 400  # The most, and of a call that is quick for sure.
OPENING_PACE = 0.35, 2  # The gap must shrink so much a round, after so many.
TINY_OPENING_PACE = 0.25, 1  # Where Newton lanes would take only a few calls.

# Rounds of a descent.
SHORT = 24  # More for each early generation, as a better start often beats a longer descent.
CHILD_ROUNDS, FIRST_ROUNDS = {1: 120, 2: 40}, 96  # Most lanes have converged by then.
LONG, COSTLY_ROUNDS_OF_NEWTON = 300, 60  # Where lanes are few, each is taken to its end.
SQP_ROUNDS = 16, 3, 150  # Of a child: so many, more for each variable, and the most.
POLISH_ROUNDS, RETRY_ROUNDS, LISTING_ROUNDS = {1: 600, 2: 120}, 400, 60
CHECK_EVERY, COSTLY_CHECK_EVERY = 4, 3  # A check takes about as long as a cheap round.
CHECK_EVERY_FOR_SQUARES = 2
MANY_PAIRS = 32  # Of L-BFGS, where its arithmetic is small beside an evaluation.
UNFINISHED_SHARE = 0.25  # Of the children. A solver that leaves more gives way to the other.
FULL_LENGTH_FROM = 4  # The generation from which that says something.

# Tolerances, as fractions of the spread of the parents' values.
NEGLIGIBLE_FALL = 1e-9  # A descent that only has to rank its minimum stops here.
EQUAL_VALUES = 1e-6  # Parents this close are symmetric copies; a smaller gain is no improvement.
RACE_QUANTILE = 0.15  # The share of the parents that a costly descent must be able to join.
FLAT = 1e-4  # A minimum's gradient changes f by less than this share over the size of x.
TIGHT = 1e-3  # The same, of its gap to the best, for it to be listed before it has been polished.

# Sharing children among operators.
REWARDS = 0.05, 0.75, 0.5, 4.0  # For being selected, in the best quarter, a record, and the lowest.
RETAINED, CHILDREN_OF_RECORD = 0.9, 12  # What is left of the statistics after so many children.
LEAST_SHARE = 0.15  # Of the mean reward, so that no operator starves.
VECTOR_MOVES_FOR_MODELS = 0.4  # Moves that ignore structure pay less where x0 has some.
COSTLY_OPERATOR = 32  # Gradients a child. Only one such operator runs in a generation.
OPERATOR_GRADIENTS, OPERATOR_GRADIENTS_IN_BATCH = 12, 2  # A lane, about what its descent takes.

# The evolution strategy.
LARGEST_STRATEGY = 64  # Variables. Learning a covariance takes about n² values.
STRATEGY_SHARE = 0.1, 0.7  # Of the evaluations: with gradients, and without.
CALL_IN_POINTS = 40  # What a batched call costs beside its points,
CALL_TIME = 400  # and the same in microseconds, for comparing it with machine code.
FIRST_SAMPLES, FREE_SAMPLES, SAMPLES_GROWTH = 1, 8, 2  # Multiples of the usual population.
STRATEGY_ROUNDS, STRATEGY_XTOL = 40, 1e-3  # From there, a descent is quicker.

# Stopping.
BASINS, BASINS_OF_BATCH = 16, 6  # The lowest, whose independent starts are counted.
SAME_BASIN = 1e-3  # Of the size of x, between two ends.
DEFAULT_WORK = 4e9  # Entries touched before a default run stops: about a minute on one core.
SPARE_WORK = 1e9  # What a default run may always spend on making sure.
GENERATION_WORK = 2e7  # What the launches of one generation are worth.
# Starts that found the best: enough to cut the wait short, and enough to leave little doubt.
TIMES_FOUND, TIMES_FOUND_IN_BATCH = (3, 8), 2
LEAST_STARTS = 12  # Fewer may all lie near x0.
NEW_BASINS = 0.1  # With a larger share of starts alone in low basins, the search waits longer.
PATIENCE_IN_BATCH = 3
# The most that minima add: so many generations, and more for each one up to the record.
PATIENCE_BY_AGE = 3, 2.0
LEAST_PATIENCE = 3  # Generations without improvement; and more for each minimum met, up to a cap.
PATIENCE_PER_MINIMUM = 0.6, 20
COSTLY_PATIENCE_PER_MINIMUM = {
    False: (2.0, 8),
    True: (3.0, 100),
}  # By: is there a budget or target?
AGREEING, STARTS_PER_MINIMUM = 4, 12  # Starts of SQP that confirm a record, and that cover a box.
GENERATIONS_WITHOUT_VALUE = 3  # After which a problem that is nowhere finite is given up.
RESTART_AFTER, CHILDREN_BEFORE_RESTART = 6, 120  # With no better parent: it is in one funnel.
LAST_ATTEMPTS = 4  # At the descents that are unfinished when the search settles.
POLLS = 3  # Each may find a lower neighbour, and so start another polish.
MOVES = 12  # Times that the verdict's scans may send a problem on, with other sizes or a new point.
CALLS_OF_A_POLISH = 30
NEAR_TARGET = 0.05  # Of the parents' spread: a gap that a polish might close.
POLISH_SHARE, LAST_STRETCH = 0.03, 0.7  # Of the calls, until this share of a budget is spent.
LISTED = 8  # Parents whose descents a costly search finishes, so that `minima` can list them.
