"""The default method's tuning constants, each with its reason.

`python -m benchmarks.ablation` switches off the special rules among them, one at a time.
"""

import math

# --- Sizes ---

# A black box gets this many walkers for each dimension, and at least this many: enough for a refit.
DEAR_WALKERS_A_DIMENSION, LEAST_DEAR_WALKERS = 32, 256
# Rounds of warm-up, unless `num_warmup` says otherwise.
MOST_ROUNDS = 1000
# Rounds in the history from which the mixture is refitted.
HISTORY_ROUNDS = 8
# Proposals in a block, and subchains over all chains, on a CPU and on an accelerator.
BLOCK_POINTS = {True: 2**13, False: 2**17}
SUBCHAINS = {True: 2**7, False: 2**12}
# A block holds no more array elements than this, or this many calls of a host function, so that
# a slow target can still be interrupted.
BLOCK_ELEMENTS, BLOCK_HOST_POINTS = 2**28, 2**9
# A subchain makes at least this many transitions, so that its autocorrelation can be seen.
LEAST_SUBCHAIN_LENGTH = 100

# --- The proposal and the window ---

# Q0's share of the proposals: it bounds the weights, and keeps looking for missed modes.
START_SHARE = 0.02
# Rounds over which warm-up must have levelled off.
WINDOW = 8

# --- The support ---

# With too few draws of positive density, the search for them goes on for this many rounds. If the
# first few find none at all, it draws from Q0's far tail too.
MOST_SEARCH_ROUNDS, NEAR_SEARCH_ROUNDS = 64, 8

# --- The scouts' peaks ---

# The effective share of the draws that weighed the peaks. Below the first, their masses are mere
# guesses. Above the second they are near normal, and tempering has nothing to add.
CREDIBLE_EFFICIENCY, PLAIN_EFFICIENCY = 0.2, 0.4
# Tempering runs all the same if the start's draws find this share of the mass away from the peaks.
MOST_STRAY_MASS = 0.01
# And it runs after all if the walkers find this much more log evidence than the peaks hold, plus
# this much for each dimension. The peaks then lie beside the mass, as in a funnel's neck.
MOST_SURPLUS, SURPLUS_A_DIMENSION = 3.0, 0.1
# Proposals may reach this many sds from a peak before any walker has been there.
PEAK_ROOM = 4.0
# A peak gets a component if it has this many times the median W, on up to this many occasions.
# Once warm-up has ended it gets a second only if it is lost, since the walkers then begin anew.
PEAK_THRESHOLD, MOST_ADOPTIONS = 20.0, 3
# Rounds without a refit that follow: half the history.
POPULATING_ROUNDS = 4
# The peaks need no refit at all if they give this acceptance, and no W over this many times Z.
READY_ACCEPTANCE, READY_WEIGHT = 0.7, 3.0

# --- The leap ---

# Up to this dimension tempering is cheap, and is never skipped this way.
LEAP_DIMENSION = 16
# More peaks than this mean modes, or a neck in which scouts stop anywhere.
MOST_LEAP_PEAKS = 3
# The fit from the start begins with this share of the start's sds. Its draws then stay within a
# uniform start, and it closes in on a broad base before it meets any narrow core.
FIRST_NORMAL_SD = 0.5
# A step of a fit changes an axis by at most this factor.
MOST_RESCALING = 3.0
# A fit is at rest when a whole step promises this much ELBO. It has failed after so many steps, or
# when they have been cut to this share of a whole one.
AT_REST, MOST_ASCENT_STEPS, LEAST_ASCENT_STEP = 0.1, 50, 1e-3
# Fits are one if their Kullback–Leibler divergence is under this. At one width that is 2.4 sds,
# which leaves little valley. Along a flat ridge they come to rest about one nat apart.
MOST_DISAGREEMENT = 3.0

# --- Tempering ---

# Each step keeps this share of the living walkers' effective size.
KEPT_ESS = 0.6
# Heat again once the walkers have forgotten this much of where resampling put them...
MOST_CORRELATION = 0.5
# ...or after this many rounds, which counts as a stall.
PATIENCE = 10

# --- Moves ---

# Local steps begin below this independence acceptance, and reach this share as it falls to zero.
LOCAL_BELOW, MOST_LOCAL_SHARE = 0.5, 0.8
# Above that acceptance the history takes the proposals, with W up to this many times the median.
# A walker that is heavier still stays in the history itself, or the refit would never see it.
MOST_RECYCLED_WEIGHT = 10.0
# The share of moves that are strides.
STRIDE_SHARE = 0.1
# The acceptance rates toward which the step sizes adapt.
LOCAL_ACCEPTANCE, HAMILTONIAN_ACCEPTANCE = 0.35, 0.65

# --- Refit and pruning ---

# The refit weighs a point by W to this power, which pulls mass toward thin cover.
EMPHASIS = 0.5
# Emphasis stops growing at this many times the median W.
MOST_EMPHASISED = 36.0
# Proposals use the fitted weights to this power, so that small modes and tails are not starved.
FLATTENING = 0.7
# No fitted weight counts as less than this. A component whose walkers have left would otherwise
# make too few proposals to learn that it has slipped off its mode.
LEAST_FITTED_WEIGHT = 0.001
# After this many settled rounds a component averages its refits, which removes their noise...
AVERAGE_AFTER = 12
# ...and after this many, only an urgent candidate adds one, so that the rest can mature.
GROW_UNTIL = 24
# Cover is thin where W is this many times Z: the paper's threshold. Components are added
# if the walkers' mean log excess over it is `LEAST_EXCESS`, or one walker passes `LONE_THRESHOLD`.
THRESHOLD, LEAST_EXCESS, LONE_THRESHOLD = 2.5, 0.01, 5.0
# A candidate past the first of these gets a component; past the second, at any time and any cost.
CANDIDATE_THRESHOLD, URGENT_THRESHOLD = 5.0, 100.0
# A candidate gets at most this many components; an urgent one, more.
MOST_TRIES, MOST_URGENT_TRIES = 2, 6
# The history must hold this many effective points for each parameter of the mixture.
POINTS_A_PARAMETER = 3
# Rounds that a new component has to prove its worth.
GRACE = 4
# The worth that a component must have for each parameter over the history's effective size.
# Fitting noise alone would give it one.
PRICE = 2.0
# Walkers from which the median W is taken.
MEDIAN_SAMPLE = 128

# --- A new component ---

# A new component's share of the mixture: enough for tens of proposals in its first round.
NEW_WEIGHT = 0.03

# --- The end of warm-up ---

# Between the halves of the window, the walkers' mean log π and log Q may move by the first of
# these many sds. Past the second they are on the move, and settling starts over.
MOST_DRIFT, RESTART_DRIFT = 0.1, 0.3
# The acceptance rate may rise by this much over the same span.
MOST_GAIN = 0.02
# Warm-up goes on while a candidate has this many times the median W, for so many settled rounds:
# until the last components have been fitted to a whole history.
COVERED, MOST_SETTLED = 5.0, GROW_UNTIL + HISTORY_ROUNDS
# Independence proposals are not enough below this acceptance, or after this many stalls of the
# tempering...
LEAST_ACCEPTANCE, MOST_STALLS = 0.5, 2
# ...or if this share of the walkers have this many times the median W.
STICKY_SHARE, STICKY_WEIGHT = 0.01, 20.0
# Each of these adds a transition between kept draws: a candidate past each of these multiples of
# the median W, and an acceptance below this. A transition may then be worth under half a draw.
DOUBTFUL_WEIGHTS, DOUBTFUL_ACCEPTANCE = (2.5, 25.0), 0.76
# Local moves reach the tails more slowly than the bulk, so a kept draw takes the first of these
# many, or the second if most independence proposals are accepted too.
LOCAL_MOVES = 8, 4

# --- The warp ---

# Up to this dimension, increments follow a curved tail well enough if the walkers close in on it
# from outside. No warp is then tried unless they are spreading...
TAILS_FOLLOWED = 4
# ...which they are if the later half of the history has the weight of this many points beyond the
# earlier half, on one side of one coordinate. Of independent draws, that many come once in 65,000.
SPREADING = 16
# After so many such rounds a warp is tried. A traced run has none in so few dimensions, and is
# flagged by one more.
SPREADING_ROUNDS = 4
# In more dimensions, a warp is tried if a coordinate has more mass beyond 4 sds than an exponential
# has: such a tail may curve away unseen.
LONG_TAIL = math.exp(-5)
# If the acceptance is low after this many rounds at t = 1, a warp is tried without more ado.
FIRST_FIT_ROUND = 4
# Points whose gradients feed a fit, and in each batch of the probe: so many, or so many a
# dimension if that is more. Points from which the margins are fitted, at no evaluation.
FIT_POINTS, FIT_POINTS_A_DIMENSION, MARGIN_POINTS = 512, 6, 8192
# A warp is kept if, after this many refits of the mixture, it lowers the walkers' mean log W by
# this much: about twice the noise of that comparison. A run keeps at most so many in turn.
WARP_REFITS, LEAST_WARP_GAIN, MOST_WARPS = 3, 0.04, 8
# A warped normal is compared with the mixture by their log densities. One point counts for at most
# the first of these, since either may have next to no density deep in a neck. If the normal falls
# short by the second, as it does with several modes, no missed mass can force the warp in.
MOST_EXCESS, MOST_DEFICIT = 10.0, 1.0
# For the same reason, that normal is fitted to warped points clipped at this.
FARTHEST_FITTED = 6.0
# If it falls short by this much, it is no guide to what lies unseen or is thinly covered.
MOST_GUIDE_DEFICIT = 0.25
# A neck is looked for if a linear function explains this much variance of the walkers' log π, as
# it does when one scale with an sd of 0.3 governs five coordinates...
LEAST_NECK_VARIANCE = 2.0
# ...unless a gap between their quantiles along it is this many times the mean gap: those are modes.
MODE_GAP = 5.0
# A batch of the probe goes this many times as far as mass is known to lie, which is where a point
# had this importance weight.
PROBE_GROWTH, LEAST_PROBE_WEIGHT = 1.6, 1e-4
# The first sets out from within this share of the walkers. Some may be stuck at a peak far down the
# neck, and a batch that reached them would be spread too thinly to learn the way there.
STRAY_WALKERS = 0.02
# It sends between so many batches, going on while each finds mass this many times as far out.
LEAST_PROBES, MOST_PROBES, PROBE_PROGRESS = 2, 6, 1.15
# It also goes on while this share of a root's variance may lie out of its sight.
MOST_UNSEEN = 0.005
# It sees as far as the warp loses under this much more log density than in the bulk, and judges
# what lies farther by this share of the way there.
MOST_MISFIT, FRONTIER = 3.0, 0.3
# Mass beyond every walker is missed if its W is this many times Z, for the kept draws would then
# hardly visit it. It matters if it holds this share of a root's variance, or half that of its sd.
UNREACHED_WEIGHT, MOST_MISSED = 100.0, 0.05
# A tail this many sds out is worth a new warp already if its W is this many times Z: the draws then
# visit it too seldom for a steady sd. If no warp mends it, this share of it counts as missed.
TAIL_SDS, THIN_WEIGHT, THIN_MISSED = 3.0, 8.0, 0.25
# The probe's weights count as much as the walkers do at this effective size. The walkers always
# keep this share, since the probe sees only what the coupling leads it to.
CREDIBLE_PROBE, LEAST_WALKERS_SHARE = 40.0, 0.05
# If the walkers' mean of a root is this many sds off, a new warp starts the history afresh.
MOST_LAG = 0.2

# --- Going back to warm-up ---

# A state of weight w holds a chain for about w transitions, which over n kept draws, one in `thin`,
# adds about 2 (w / thin)² / n to the autocorrelation time. More than this is worth a new warm-up:
# such a state tends to lie some sds out, which multiplies the harm by their square.
MOST_ADDED_TIME = 0.1
# A weight under this many times the median is ordinary, however short the run.
LEAST_WEIGHT = 30.0
# The last of these turns on local moves, since components have not mended the holes.
MOST_REOPENINGS = 3
