"""The search's tuning constants, each with its reason.

A pair is for a density that JAX evaluates, and for a black box, whose calls are costly.
"""

# --- Launching ---

# Scouts in a round. All of them are evaluated until most have stopped, so small rounds waste less.
NUM_SCOUTS = 128, 16
# Beyond this dimension most models are hierarchical, and a climb down a neck is long and finds no
# mass. Rounds then have this many scouts, who climb by L-BFGS, in fewer steps and cheaper ones.
MANY_DIMENSIONS, FEW_SCOUTS = 32, 32
# An accelerator has up to so many, and so needs fewer rounds.
MOST_SCOUTS = 512
# Each scout sets out from the best of this many points. A point costs a fiftieth of a climb.
NUM_TRIES = 16
# The shares of scouts that start afresh, and that exchange coordinates of a peak, once there are
# several peaks. The rest draw some of a peak's coordinates again.
FRESH_SHARE, EXCHANGE_SHARE = 0.35, 0.15
# Peaks whose log densities differ by less than this may be images of each other.
SAME_HEIGHT = 0.01
# Beside a lone peak, there is little to be had by hopping from it.
LONE_FRESH_SHARE = 0.7
# Among several peaks, half of those that draw coordinates again draw them this much wider, within
# so many sds. The likelihood may raise an alias in a tail of the prior.
WIDENING, MOST_SDS = 2.0, 4.0
# A look inside a peak draws at these fractions of its own width. The mixture's ordinary proposals
# never come so near in over a few dimensions, and so would miss a spike.
INSIDE_SCALES = 0.08, 0.6
# The peaks explain a point if its log density exceeds their normal approximation by less than this,
# plus this share of its depth below the peak.
SURPRISE, SURPRISE_SHARE = 1.0, 0.1

# --- Climbing ---

# The first step is at most this long, in sds of the start. One that gains may double the next.
FIRST_RADIUS = 0.5
# A step that loses is cut by this factor, and a scout stops after this many cuts in a row.
CUT, MOST_CUTS = 4.0, 12
# A scout has arrived when its step gains, and promises, less than this.
ARRIVED = 1e-4
# A step that finds no curvature is taken to have found this share of what was expected (Powell).
LEAST_CURVATURE = 0.05
# A whole step that finds less curvature than expected eases all of it, by up to this factor.
MOST_EASING = 0.25
# A round ends when all but this share of its scouts have stopped, if the highest is among them...
STRAGGLERS = 0.125
# ...and at the latest after this many steps, plus this many for each dimension, up to so many.
MOST_STEPS, STEPS_A_DIMENSION, STEPPED_DIMENSIONS = 100, 6, 100
# Finite differences replace the gradient if it is NaN at this share of a round's evaluations.
MOST_NAN_GRADIENTS = 0.05

# --- Peaks ---

# Peaks are weighed by Student t's with this many degrees of freedom, plus the dimension.
BASE_DF = 4
# The table holds the heaviest peaks: between so many, as its factors fit into so many elements.
LEAST_PEAKS, MOST_PEAKS, TABLE_ELEMENTS = 4, 128, 2**21
# A round adds this many peaks at any depth, since a partial fit is the way to a whole one...
LEAST_NEW_PEAKS = 4, 2
# ...and up to this many that lie within this depth of the heaviest, plus this for each dimension.
MOST_NEW_PEAKS, DEPTH, DEPTH_A_DIMENSION = 32, 25.0, 3.0
# Peaks are measured by unoptimised code, unless the density computes this many elements or has a
# loop of unknown length. For an ODE model that code was over a third of the run.
DEAR_WORK = 2**17
# The curvature is measured across one sd, so it takes some passes to learn what one sd is.
MOST_PASSES = 8
# A pass narrows an axis by at most the first of these factors, and widens it by the second.
MOST_NARROWING, MOST_WIDENING = 100.0, 10.0
# A step's drop and its slopes may disagree by this much, plus this share of the drop.
MOST_MISFIT = 0.3
# A peak is weighed by this many importance draws...
NUM_WEIGHING_DRAWS = 192, 64
# ...if its normal approximation has this share of the mass.
WORTH_WEIGHING = 2e-4
# Draws may raise that approximation by this much. More would be mass of another peak.
MOST_LOG_CORRECTION = 3.0
# A valley is looked for toward this many neighbours, at this many points on the way to each.
NUM_NEIGHBOURS, NUM_VALLEY_POINTS = (16, 4), 4
# It must be this deep, plus half the dimension, which is how far below a peak its draws lie.
LEAST_VALLEY = 2.0
# A mode is lost if its peak, or a point that was drawn in it, has this many times the usual W, and
# it holds this share of the mass.
LOST_WEIGHT, LOST_SHARE = 1000.0, 0.01

# --- Stopping ---

# A mode matters if it has this share of the mass.
MATTERS = 0.005
# Even one plain peak is searched around for this many evaluations...
LEAST_EVALUATIONS = 2**14, 2**11
# ...and looked into for this many times the squared dimension, since a spike is harder to hit as
# that grows. Past this dimension few can be hit at any cost, and the effort falls again.
INSIDE_EVALUATIONS, INSIDE_DIMENSION = (150, 0), 20
# Afterwards, this share of the scouts go on looking inside.
LATE_INSIDE_SHARE = 0.05
# The search lasts this many times as long as it took to find the last mode that matters.
QUIET = 1.5
# The rarest such mode must be hit this often. One that is half as easy to find is then missed in
# (2/3)^hits of the searches, under 1% or for a black box 4%...
LEAST_HITS = 12, 8
# ...but the more modes there are, the more their basins differ in size. So it must be hit this many
# times for each mode, while the search has cost less than this.
HITS_A_MODE, PATIENT_EVALUATIONS = 4, (250_000, 50_000)
# Up to that cost, each further mode also earns this much search, however easy all were to hit...
EVALUATIONS_A_MODE = 2**13, 2**10
# ...and more in proportion beyond this dimension, where basins differ ever more in size. They
# do differ if the rarest has under this share of the mean hits; images of one mode do not.
FEW_DIMENSIONS, UNEVEN = 4, 0.5
# So many faint peaks earn as much as one mode, unless they are a black box's. Where there are
# many, one that matters may lie in the start's tail.
PEAKS_A_MODE = 8
# The landscape is rugged if under this share of the starts lead to any mode that matters. The best
# mode so far may then well be a false one, so the search costs this much in any case...
RUGGED, RUGGED_EVALUATIONS = 0.01, (400_000, 50_000)
# ...or hits each mode this often. One that is eight times as hard to find is then seldom missed.
RUGGED_HITS = 32
# Peaks whose draws weigh them with under this effective share may lie in a funnel's neck, with no
# mass at all. After its least effort the search then waits for an evidence to compare them with.
CREDIBLE_EFFICIENCY = 0.1
# The search gives up after this many evaluations. It is called unfinished if a mode then has fewer
# hits than this, or has only just been found.
MOST_EVALUATIONS, FEWEST_HITS = (2_000_000, 200_000), 3
# In many dimensions it gives up after so many if no peak is credible. Climbs there stall in ever
# new places, as among a network's weights, and more of them would settle nothing.
DOUBTFUL_EVALUATIONS = 500_000
# It need not go on, and is not unfinished, if the peaks hold under this share of the evidence.
LEADING_SHARE = 0.2


def num_scouts(dimension: int, is_black_box: bool, breadth: int = 1) -> int:
    usual = NUM_SCOUTS[is_black_box]
    usual = usual if dimension <= MANY_DIMENSIONS else min(usual, FEW_SCOUTS)
    return min(breadth * usual, MOST_SCOUTS)


def num_peaks(dimension: int) -> int:
    return min(max(TABLE_ELEMENTS // dimension**2, LEAST_PEAKS), MOST_PEAKS)
