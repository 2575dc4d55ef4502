"""Every size below which something counts as zero, and every error that counts as too large.

All are relative, so that no decision depends on units. Those that stand for rounding are multiples
of EPSILON. The others say what data and results may be trusted for.
"""

import numpy as np

EPSILON = float(np.finfo(float).eps)
"""The rounding unit: the distance from 1 to the next number in double precision."""

# Rounding

ROUNDING = 45 * EPSILON
"""A sum this far below the sum of its terms' moduli is rounding in place of an exact zero."""

LEAKAGE = 100 * ROUNDING
"""The share of the largest signal that rounding may carry into any other condition."""

PERTURBATION = 64 * EPSILON
"""The relative change of the data in stochastic arithmetic: above rounding, and small enough to
act linearly."""

PURE_ROUNDING = PERTURBATION / 2
"""A computed entry that so small a change of the data could cancel is rounding in place of zero."""

NOISE_BITS = -round(np.log2(16 * EPSILON))
"""So many bits below both its row and its column, an entry is probably a rounded zero."""

DIP = 256 * EPSILON
"""An entry that falls to this share of its size at the adjacent steps is a rounded zero."""

SAFELY_NONZERO = float(np.sqrt(EPSILON))
"""In equilibrated data, a singular value above this needs no closer look."""

UNDERFLOWING = 1e-140
"""In balanced data, entries whose products underflow. They add nothing, and slow down the CPU."""

# Rank decisions

DEFAULT_TOL = 1e-11
"""A quantity is zero if a relative change of the data by this much can make it so. That leaves
room for the rounding of long sums, and lies far below the precision of any physical parameter."""

ROUNDING_SHARE = 0.01
"""The share of `tol` that decides the rank at a finite z. The lowest mode of a fine mesh is
within `tol` of being rigid, so these decisions allow for rounding and no more."""

SUMMED_SHARE = 0.04
"""The share of that again for the terms of A + B + C, whose sum carries a few roundings only."""

SUMMED_SPREAD = SUMMED_SHARE * PERTURBATION / 8
"""A + B + C was summed from its terms if its spread is above this share of them. The 8 allows for
copies that lie close by chance."""

CLOSE_CALL = 30.0
"""A decision within this factor of its threshold is reported."""

CLOSE_TO_ROUNDING = 2.0
"""The same for a root at z = 1, whose threshold is itself near rounding."""

SAME_SCALE_BITS = 4
"""Scales this near to each other show the same entries as real, so only one of them is tried."""

AUGMENTATION = 1e-4
"""The α in [[α I, Xᴴ], [X, 0]], whose least singular value is about σ²/α for a small σ of X."""

# Conditioning

WELL_CONDITIONED = 1e3
"""Up to this condition number, an inverse is used with no further care."""

WEIGHT_RANGE = 1e6
"""Least-squares weights further apart than this would make rounding a cheap way of moving."""

CANCELLING_STEP = 100.0
"""Entries of an equilibrated step matrix beyond this cancel each other in use."""

FINE_SAMPLING = 1e-6
"""Below this ratio of A + B + C to A, a plain recurrence would lose over ten digits of it."""

# Imprecise data

NOISE_CEILING = 1e-6
"""The most that other programs leave in place of a zero, as a share of the entries beside it.
Without `tol`, constraints that are dependent to this precision are taken as redundant."""

TYPED_PRECISION = 5e-4
"""That of four digits. Constraints that are dependent to this precision get a warning."""

SINGLE_ROUNDING = float(np.finfo(np.float32).eps) / 2
"""The relative error of data that was held in single precision."""

HIDDEN_ROUNDING = 5e-8
"""That of eight digits. It is assumed for a uniform beam, whose entries may all round alike."""

ROW_AVERAGE = 4.0
"""The errors in a row partly cancel, so those of its entries are this much above its imbalance."""

CLEAR_GAP = 30.0
"""Singular values within the stated errors are zero only this far below the others. Those of a long
chain of links fall by smaller steps."""

UNSTATED_GAP = 300.0
"""The same where only the digits of the entries tell of their errors."""

DOUBTFUL_GAP = 10.0
"""From here on, a gap that is too narrow for that is a close call."""

# Checks of arguments and results

SAME_GRID = 1e-6
"""Times that differ by this share of a step are the same."""

SAME_NUMBER = 1e-9
"""Two arguments that should be equal, such as the dt of two systems, may differ by this share."""

CANCELLED = 1e-10
"""A sum this far below the sum of its terms' moduli satisfies a condition on the user's data."""

ACCURATE = 1e-6
"""A result that is off by a larger share gets an AccuracyWarning."""

SENSITIVE = 1e-4
"""A pole or zero that rounding of the data alone moves by a larger share gets one too."""

WORST_RESIDUAL = 1e-7
"""A trajectory that misses its equations by a larger share is not a solution."""

NAMED_SHARE = 1e-6
"""An entry below this share of its vector is not named as a cause in a message."""

# Poles, zeros and conversions

DATA_ROUNDING = 2 * EPSILON
"""The relative error of a stored coefficient, from which the errors of roots are estimated."""

ROOT_ACCURACY = ACCURATE / CLOSE_CALL
"""A root with a larger relative error is too near to a warning, and is sought another way."""

ERROR_BAR = 3.0
"""An error that is estimated from two random perturbations may be too small by this factor."""

CLUSTER_RADIUS = 5.0
"""Roots within this many of their errors of each other are tested for being one multiple root."""

WIDE_RANGE = 100.0
"""Past this ratio of the moduli, the small roots come from the reciprocal eigenvalue problem."""

DISTINCT_MODULI = 1.01
"""Two eigenvalue problems put roots in the same order if their moduli differ by this factor."""

MODAL_CONDITION = 1e2
"""Modes stay in one block if parting them takes a transformation with larger entries."""

CROWDED_MODAL_CONDITION = 1e5
"""The same for a second try, which parts the stiff modes that newmark crowds round z = -1."""

NEAR_POLE = 0.01
"""If rounding could change the solution at a point by this share, ranks decide if it is a pole."""

AMPLY_ACCURATE = ACCURATE / 100
"""An iteration, or a search through several methods, stops at this relative error."""

RESIDUAL_ROUNDING = 50 * EPSILON
"""The share of its terms that rounding leaves in the residual of an exact solution."""

STOP_BAND = 0.01
"""A converted response below this share of its largest value is checked against that share."""

PEAK_BETWEEN_CHECKS = 2.0
"""Between the few points that are checked, the error of polynomials peaks by this factor more."""

# Simulation

FOLLOWED = 1e-3
"""A move that misses its reference by a larger share of its size gets an AccuracyWarning."""

LEAST_INVERTED_GAIN = 1e-8
"""A move does not invert gains below this share of the gain at its own pace. That keeps the
rounding of the reference out of the inputs, and spikes that would gain under ACCURATE of it."""

CARRIES_OVER = 0.5
"""An entry whose next value holds more than this share of its present one is advanced by its
increment. A slow position has a share near 2, and a multiplier has none."""

PROJECTED_TO_ZERO = 10 * ROUNDING
"""What a projection, which takes several sums, may leave of an entry that it moves to zero."""

EXACTLY_MET = ROUNDING / 4
"""A condition on a start that is missed by this share of its terms cannot be met any better."""

RESIDUAL_PER_TOL = 100.0
"""Terms below `tol` were dropped, so a trajectory may miss its equations by this many `tol`."""

# Feedback design

WORST_GAIN_ERROR = 100 * SENSITIVE
"""Optimal gains with a larger relative error are refused."""

WEAK_INPUT = 1e-6
"""In balanced units, an input far weaker than a real one, and far stronger than rounding."""

REPEATED_POLES = 1e-3
"""Poles this near to each other, beside their distance from 1, are as sensitive as equal ones."""

PLAUSIBLE_UNITS = 8.0
"""Gains are projected in the user's units where those are within this factor of balanced ones."""

SAFE_MARGIN = 0.5
"""The least singular value that a regularizing gain aims for, in equilibrated equations."""

ALMOST_NO_MARGIN = 0.1
"""With a stability margin below this, an error of 10% in gain or 6° in phase is too much."""

AT_A_ZERO = 1e-3
"""A frequency this near a zero, relative to itself, is at it. Sampling moves zeros about so far."""

SENSITIVE_LOOP = 5e-6
"""Rounded coefficients that change a loop's sensitivity by a larger share are corrected in C."""

SPOILED_LOOP = 1e-3
"""Rounded coefficients that change a loop's sensitivity by a larger share get a warning."""

# Mechanisms: imprecise data

WEAKEST_LEVER = 1e-7
"""No machine transmits motion through a smaller ratio."""

NEARLY_SINGULAR = 0.2
"""With a unit diagonal, the stiffness matrix of a structure has an eigenvalue below this."""

SUM_ROUNDING = 4 * EPSILON
"""A correction this far below its terms is only their rounding, and is not made."""

FIT_SLACK = 2.0
"""A least-squares fit can need this much more than the errors that are really there."""

AGREEMENT_MARGIN = 10.0
"""Other data may be this much noisier than the entries of H that showed the level of noise."""

RIGID_GAP = 300.0
"""The gap in strain energy behind rigid-body modes. A cantilever's first two modes are 39 apart."""

NARROW_GAP = 4.0
"""The same where other signs show the body to be free."""

WIDE_GAP = 1e4
"""The same where the errors of K are only a guess."""

PROJECTION_ROUNDING = 1e-9
"""The most rounding that the projection of a fine mesh is expected to leave in K."""

FULL_BLOCK = 0.8
"""A block of K with this share of nonzero entries was condensed, and not assembled."""

TYPED_DIGITS = 6
"""Up to this many digits, a soft spring of one unit in the last place is plausible."""

UNCERTAIN_FREQUENCY = 1e-3
"""A frequency that the data leaves less certain than this gets a warning."""

ERROR_AMPLIFICATION = 100.0
"""It gets that warning only if it is this much less certain than the entries themselves."""

BETTER_FIT = 3.0
"""The term α M of Rayleigh damping counts only if it shrinks the misfit by this factor."""

# Mechanisms: modes and sampling

RIGID = 8 * EPSILON
"""A mode whose strain energy is this far below the sum of its terms is a rigid-body mode."""

GENUINE_MODE = 0.01
"""A true mode's Rayleigh quotient agrees this well with its eigenvalue, and this share of its mass
is independent of the other modes."""

ZERO_POLE_SCATTER = 10.0
"""Poles within this many times the scatter of the poles at zero cannot be told from those."""

SAME_SHAPE = 0.9
"""Two real poles belong to one mode if the cosine between their shapes is above this."""

NEAR_MINUS_ONE = 0.5
"""A closed-loop pole this near to z = -1 is blamed on a scheme that has a false pole there."""

LOST_STIFFNESS = 0.01
"""A dt so small that rounding takes this share of a stiffness gets a warning."""

NEGLIGIBLE_GROWTH = 0.02
"""Polynomial growth looks like this much per step over a trial run, so it shows no instability."""

EVIDENT_GROWTH = 10.0
"""Growth by this factor in ten steps, after the first transient, ends a trial run as unstable."""


def safely_nonzero(tol: float) -> float:
    """Return the singular value that is safely nonzero, and no close call at this `tol` either."""
    return max(SAFELY_NONZERO, CLOSE_CALL * tol)


# Nonlinear mechanisms

BALANCED = 1e-9
"""Forces balance, and a constraint is met, if no more than this share of the terms is left."""

RESOLVED = 1e-3
"""Differences resolve a function if they fit a smooth curve to this share of its change."""
