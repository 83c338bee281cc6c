"""Magnitudes at which numbers are clipped or refused, so that arithmetic on them stays finite.

Scores and the ranges of model files depend on these values, so they cannot change.
"""

import sys

# For a result that is only compared or stored.
FLOAT_CAP = sys.float_info.max
# For values that are added and subtracted.
SUM_CAP = 1e300
# For values that are squared.
SQUARE_CAP = 1e150
# For ratios such as z, whose squares are weighted and summed; and the same for those raised to the fourth power.
RATIO_CAP = 1e100
ROOT_RATIO_CAP = 1e50
# In single precision: for values that are squared, for their squares, and for any state that a file holds.
SINGLE_CAP = 1e15
SINGLE_SQUARE_CAP = 1e30
SINGLE_STATE_CAP = 1e36
# For the coefficients in a trend's file, which can be far larger than the values fitted.
COEFFICIENT_CAP = 1e200
# Up to here, a float holds every integer.
EXACT_INTEGERS = 2**53
