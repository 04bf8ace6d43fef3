"""The tuned constants that are the same in every kind of run, and that size or end the search.

Those that differ between kinds of run are in `profiles.py`, and those of a single part stand beside
it. docs/benchmarks.md has the problems on which they were set.
"""

# Memory, in vectors of n numbers.
FIXED_VECTORS = 14  # Each problem holds its start, its box, its best points and their gradients.
VECTORS_PER_POINT = 16  # Selection, polls and sweeps hold about this many copies of each point.

# Lanes.
CACHED_LANES = 8192  # On the CPU, more lanes at once would fall out of the caches.
# A solver's state of this many entries takes as long to update as a round's fixed cost.
FREE_STATE, FREE_STATE_ON_DEVICE = 200_000, 12_000_000
MOST_NEWTON_LANES = 64  # More lanes of a second-order solver only make default calls longer.
MORE_ON_DEVICE = 16  # On an accelerator, the most lanes of a profile are multiplied by this.
FREE_IN_LARGE_BATCH = 32  # A batch is large if each problem has fewer free lanes than this.
USUAL_ROUNDS = 60  # L-BFGS converges in about this many, and a second-order solver in half as many.
SLOW_CALL = 40  # A `Footprint.overhead` of about 1.5 ms, which is several rounds of L-BFGS.
FEW_VARIABLES = 6  # Screening by value can cover a box of this many variables.
SCREENED_ENTRIES = 16_000  # Drawing and screening points of this many entries in all is free.

# Machine code.
NATIVE_DESCENTS = 30_000  # Microseconds for a generation's descents: about twice its Python.
CALL_TIME = 400  # Microseconds for a call from Python, with the solver's step around it.
QUICK_ROUND = 50  # Microseconds for one lane. A search with quicker rounds goes breadth first.
NATIVE_ENTRY = 2e-4  # Microseconds that a round takes for each entry of the solver's state.
LONG_EVALS, LONG_SECONDS = 100_000, 2.0  # Budgets that repay compiling, if they are spent whole.
EVALS_OF_A_PROBLEM = 100  # Few problems of a batch take fewer evaluations than this.
LONG_AFTER = 2  # Few targets that this many generations have missed are met by the next.
WIDER_AFTER = 6  # A search that settles within this many generations gains nothing from wider ones.

# The numbers of variables up to which a dense Hessian is:
TINY = 24  # cheaper than a quick look for a band,
SMALL = 64  # cheaper than a thorough look,
MEDIUM = 128  # cheap enough for ordinary descents,
LARGE = 2000  # and cheap enough as a last resort.

# Rounds of a descent.
SHORT = 24  # A short descent by a second-order solver.
RETRY_ROUNDS = 400  # Of L-BFGS, before a Newton polish is tried again.
LISTING_ROUNDS = 60  # Of L-BFGS, to finish a minimum that is only to be listed.

# Tolerances on f, as shares of `Pool.spread`.
NEGLIGIBLE_FALL = 1e-9  # A descent that only has to rank its minimum stops at a fall this small.
EQUAL_VALUES = 1e-6  # Parents this close are symmetric copies, and a smaller gain is no record.
NEAR_TARGET = 0.05  # A polish might close a gap this large to the target.

FLAT = 1e-4  # At a minimum, the gradient changes f by less than this share over the size of x.
RACE_QUANTILE = 0.15  # A racing child must be able to join this best share of the parents.

# The limit on a default run's work, in entries of tensors that are touched.
DEFAULT_WORK = 4e9  # About a minute on one core.
SPARE_WORK = 1e9  # The run may always spend this much after its record, to make sure.
GENERATION_WORK = 2e7  # The fixed cost of a generation.

# The end of a search.
GENERATIONS_WITHOUT_VALUE = 3  # After these, a problem with no finite value is given up.
LAST_ATTEMPTS = 4  # To finish the descents that are still going when the search settles.
LISTED = 8  # The most parents whose descents are resumed, to list or to rank them anew.
POLLS = 3  # The most polishes in a row, each from a lower neighbour of the last.
MOVES = 12  # The most times that the verdict may send a problem on, with new sizes or a new point.
CALLS_OF_A_POLISH = 30
POLISH_SHARE = 0.03  # Polishing takes at most this share of the work,
LAST_STRETCH = 0.7  # until this share of a budget is spent.
