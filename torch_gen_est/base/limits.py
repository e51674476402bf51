"""The thresholds that decide what is followed, warned of or refused, each with its reason.

A number that only tunes speed, or allows for rounding in one computation, stays beside its code.
"""

# When to refuse.

# For this many epochs a refusal costs little training, so it raises. Later it warns instead.
# The check that the folds are even is made in these epochs too.
EARLY_EPOCHS = 2
# A loader with no length counts as an endless stream once an epoch has this many batches.
LONGEST_UNSIZED_EPOCH = 2000
# If the estimate is not finite, a training error of over this many times the first one means that
# training itself has diverged.
DIVERGED_FACTOR = 100.0
# Weights beyond this size have diverged. Below it, a NaN in the loss has some other cause.
LARGEST_SOUND_WEIGHT = 1e6
# After a resume or a review, the loss counts as the same if it differs by at most this share.
SAME_LOSS_TOLERANCE = 1e-3
# Two sets of weights whose signs correlate more than this are not independent draws.
RELATED_WEIGHTS_CORRELATION = 0.5

# What is searched for, and copied, among the user's objects.

# The search for the user's random generators stops after this many objects, to bound its time.
MOST_REACHED_OBJECTS = 10_000
# A copy of a data set takes its own arrays up to this size, and shares the rest.
MOST_BYTES_OF_A_TWIN = 128 << 20
# A container or buffer with more entries than this holds data or a log, and not settings.
LARGEST_SETTINGS = 256
# A frozen weight or a buffer with more entries than this is watched through a sample alone. Reading
# all of it at every step could take longer than the step, which may look up only a few of its rows.
LARGEST_WATCHED_CONSTANT = 1 << 20
# Swapping an average in and out rounds the weights, so a tensor's norm counts as unchanged while
# it moves by less than this many machine epsilons of itself.
WEIGHT_NORM_ROUNDING = 16
# A hook that sets up to this many numbers is taken for a schedule. More numbers can hold what the
# model has learned of the training rows, which would leak into the copies.
MOST_SCHEDULED_NUMBERS = 32
# Some optimizers move the weights before they call their closure. Checking for that costs a GPU
# sync, and such an optimizer shows itself early, so we stop after this many steps without a move.
WATCHED_OPTIMIZER_STEPS = 8
# An item of the data set that pickles to more bytes than this probably refers to the whole data
# set, so it is known by its index and not by its content.
LARGEST_HASHED_ITEM = 1 << 24

# Whether rows come back, and which of them still train.

# To see whether a batch is random, it is built under this many seeds, because augmentation may
# skip some batches.
BATCH_SEEDS_TRIED = 4
# To see whether its rows are separate, a batch is rebuilt in at most this many pieces, or compared
# with this many items. Each try runs the user's code, and padding or mixing shows within a few.
BATCH_PIECES_TRIED = 8
# The second epoch must bring back at least this share of the rows that chance would bring back.
LEAST_RETURNED_SHARE = 0.5
# If chance would bring back no more rows than this, a shortfall can be chance too.
FEW_EXPECTED_RETURNS = 30
# Under any sampler, rows not yet seen become rarer, while augmented rows keep coming. Rows count
# as augmented if more than one in so many of an epoch's rows was new, and the next epoch brings
# more than this share of that number again, and more than a few.
VISITS_PER_NEW_ROW = 20
LASTING_NEW_SHARE = 0.75
FEW_NEW_ROWS = 8
# Of n draws with replacement from n rows or more, about 63% or more are distinct. If less than
# this share is, then the data set itself holds repeats.
LEAST_DISTINCT_SHARE = 0.5
# When a larger share of the rows repeats another row, new data probably repeats rows too.
MANY_REPEATED_ROWS = 0.25
# Rows can be seen to drop out of training only if this share of them returns in each epoch.
STEADY_ROWS_SHARE = 0.8
# The chance that we accept of taking any row for dropped when it was merely not drawn.
FALSE_DROP_CHANCE = 1e-6
# If an epoch repeats all rows of the one before, and more than a few rows were absent from that
# one, then chance did not choose the absent rows. They count as dropped after this many epochs.
FEW_ABSENT_ROWS = 4
PATIENCE_FOR_SAME_ROWS = 2

# Dealing rows into folds.

# At most this share of the rows, or one batch if that is more, may wait for a copy's next step.
# More would make the copy's training differ from the model's.
LONGEST_WAIT = 0.05
# Groups are too uneven if the copies keep less than this share of what even folds would leave them.
LEAST_KEPT_SHARE = 0.75
# Until training has used this share of the data set, a group's other rows may be yet to come.
NEARLY_ALL_ROWS = 0.9
# Whole-numbered targets below this are class labels, by which the folds are stratified.
MOST_CLASSES = 1000
# For its classes' sake a group may join a fold that is larger than the smallest by this share of an
# even fold, or by the second share if the fold lacks one of those classes.
FOLD_SLACK = 0.1
FOLD_SLACK_FOR_A_MISSING_CLASS = 0.6
# The folds are not planned for a fit that uses less than this share of the data set. A data set of
# so few items is cheap to read, and is planned however short the fit.
LEAST_PLANNED_SHARE = 0.5
FEW_ITEMS_TO_PLAN = 1000

# Probing the training step.

# An experiment uses at least this many rows: enough to show several classes, and a size that no
# layer is likely to have. If memory does not hold them, it uses the smaller number.
TRIAL_ROWS = 37
FEWEST_TRIAL_ROWS = 5
# Only this many of the last layer outputs are tried as the prediction, as each try runs the step.
LAST_OUTPUTS_TRIED = 3
# The step is probed again after these epochs, and then at this interval. Schedules that change the
# loss mostly do so early.
EARLY_REVIEW_EPOCHS = (4, 16)
REVIEW_INTERVAL = 32
# Outputs can be class probabilities, or their logarithms, if they miss a total probability of one
# by less than this, which allows for half precision.
PROBABILITY_SUM_TOLERANCE = 0.02
# With every row taken twice, the summed slope of the step's loss stays as it is under a mean and
# doubles under a sum. This ratio lies midway.
LARGEST_GROWTH_OF_A_MEAN = 1.5

# The audit, which repeats the user's step on a copy that holds out nothing.

# The copy's update may miss the user's by this share of its length.
AUDIT_TOLERANCE = 0.05
# Gradient entries below this share of the mean are not compared: Adam makes a full step out of
# what is only rounding.
AUDIT_FAINT_GRADIENT = 1e-2
# The same two on a device whose kernels do not repeat themselves, where a ReLU may flip.
UNSTEADY_AUDIT_TOLERANCE = 0.2
UNSTEADY_AUDIT_FAINT_GRADIENT = 0.5

# The stacked copies, and their traces.

# The stacked loss, and each stacked gradient, may miss that of a copy on its own by this share of
# its length. Batched kernels round differently, and a gradient's terms cancel more than a loss's.
STACKED_LOSS_TOLERANCE = 1e-4
STACKED_GRADIENT_TOLERANCE = 1e-2
# The same two in low precision.
LOW_PRECISION_STACKED_LOSS_TOLERANCE = 0.05
LOW_PRECISION_STACKED_GRADIENT_TOLERANCE = 0.2
# A parameter's gradient counts as at least this share of the whole gradient. A smaller one, such as
# that of a bias before a normalisation, is only rounding, and would never agree with itself.
STACKED_FAINT_GRADIENT = 1e-3
# On the same gradients, the stacked update may miss that of a copy's own optimizer by this share.
STACKED_UPDATE_TOLERANCE = 1e-3
# A trace may miss the user's own gradients by this many units in the last place. It calls the same
# kernels, so it is mostly exact; a compiled step, or a batch with other strides, rounds otherwise.
TRACE_ROUNDING = 100
# Recording a trace costs about as much as this many untraced calls. After a few free changes,
# a step that changes more often than that is not traced.
CALLS_PER_TRACE = 16
FREE_TRACE_CHANGES = 4
# Each batch size needs a trace of its own. With more sizes than this, traces are seldom reused.
MOST_TRACES = 128

# The ensemble.

# A matrix looks trained if its top singular value is over this many times that of its shuffles.
TRAINED_SINGULAR_RATIO = 1.1
# Chance exceeds that ratio only in a matrix with fewer entries than this. Such a matrix must also
# lie so many standard deviations above the mean of so many shuffles.
SMALL_MATRIX_ENTRIES = 2**14
TRAINED_DEVIATIONS = 6.0
SMALL_MATRIX_SHUFFLES = 40
# A start is compared with its shuffles on about so many rows, in at most so many batches.
START_ROWS = 256
START_BATCHES = 8
# A start's lead is its distance from the median shuffle, over that of the farthest shuffle. It is
# taken after each of these numbers of shuffles, and beside each is the lead that settles that the
# start was set from data. The second table then finds the weights that are the cause. In it a
# tie counts, since some shuffle of a small matrix is the matrix itself.
START_LEADS = {4: float("inf"), 8: float("inf"), 16: 8.0, 32: 4.0, 64: 2.5, 128: 1.5, 512: 1.0}
WEIGHT_LEADS = {4: float("inf"), 8: 8.0, 16: 4.0, 32: 0.999}
# A start has many measures beside its loss. Each is dropped unless it keeps up this lead.
LEAST_LAYER_LEAD = 1.5
# A smaller difference from the median shuffle, as a logarithm, does no harm.
LEAST_START_DIFFERENCE = 0.1
# An interval needs a loss that is lowest where the prediction equals the target. To test that, the
# targets of so many rows are nudged up and down by their standard deviation over this divisor, or
# by the least nudge if they hardly vary. The loss may fall in at most this share of those rows.
NUDGED_ROWS = 64
NUDGES_PER_DEVIATION = 10
LEAST_NUDGE = 1e-3
MOST_IMPROVED_BY_NUDGE = 0.1

# The regime of the Onsager correction. These were measured; see docs/how-it-works.md.

# The features' effective dimension that is needed for each unit of the first layer: for the
# Hessian to be stable in the recursion, for the recursion to be accurate, and for tangents to be.
DIMENSIONS_FOR_HESSIAN = 15
DIMENSIONS_FOR_RECURSION = 20
DIMENSIONS_FOR_TANGENTS = 3
# The recursion models rows as alike: their squared lengths may vary by this share of their mean.
MOST_UNEVENNESS = 0.4
# Two rows are relatives above the first cosine, and near-duplicates above the second.
RELATIVE_COSINE = 0.7
TWIN_COSINE = 0.9
# The recursion ignores what a row learns from its relatives, so only this share may have one.
MOST_RELATIVES = 0.05
# Leaving out a row with a near-duplicate changes too much for tangents, if this share has one.
MOST_TWINS = 0.2
# A step may remove this share of a row's residual. Nearer to 1, the recursion can become unstable.
MOST_STIFFNESS = 0.8
# Curvature only damps the recursion's response, so a gain above this means that it has blown up.
LARGEST_GAIN = 10.0
# The cost grows with the cube of the first layer's width. Beyond this, folds are cheaper.
WIDEST_FOR_AUTO = 32
# Operations in one stretch of the tangents: the first take under a second on one core, and beyond
# the second folds are cheaper.
MOST_TANGENT_OPERATIONS = 2 * 10**10
MOST_TANGENT_OPERATIONS_FOR_AUTO = 6 * 10**8
# Tangents follow this many parameters above the first layer, as each adds a column for every row.
MOST_UPPER_PARAMETERS = 2048
# The paper's features have a mean square of 1, and all their dimensions count. Real ones pass for
# such if their mean square is in this range, and this share of their dimensions is effective.
LEAST_PAPER_VARIANCE = 0.8
MOST_PAPER_VARIANCE = 1.25
LEAST_PAPER_DIMENSION_SHARE = 0.5

# Checking that training is what the Onsager correction assumes.

# A parameter with no entry as large as this lets too little through for an experiment to see, so
# the experiment gives it random values.
DORMANT_PARAMETER_SIZE = 1e-3
# The first layer's input for a row may move by this share of its length. Half precision rounds by
# less, so more means that the rows are being changed.
MOST_FEATURE_DRIFT = 0.05
# The first layer's update may miss that of SGD by this share of its length.
SGD_UPDATE_TOLERANCE = 0.02
# It may also miss by this many times the typical rounding of one product. Both the real gradient
# and ours are rounded, so that is 3.5 standard deviations of their difference.
SGD_ROUNDING_MARGIN = 5
# The step's gradient may miss that of the recognised loss by this share, in fewer batches running
# than the second number. A kink (ReLU, Huber) or rounding can spoil a single batch.
LOSS_GRADIENT_TOLERANCE = 0.05
LOSS_GRADIENT_STRIKES = 3
# Once the rows' mean squared gradient is below this share of its peak, they are memorised. What is
# left of the gradient is then mostly rounding, and says nothing against the loss that we assume.
MEMORISED_GRADIENT_SHARE = 1e-2

# Reporting and comparing

# The members' disagreement is a mean that varies little, so this many rows are enough for it.
DISAGREEMENT_ROWS = 2048
# A metric's interval comes from this many resamples, which fix its width to about 5%.
RESAMPLES = 400
# A resample has at most this many rows or groups, to bound its cost.
LARGEST_RESAMPLE = 5000
# A black box is a mean over rows if its rows, scored one by one, give its error within this share.
SINGLE_ROW_TOLERANCE = 0.01
