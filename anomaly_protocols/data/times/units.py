"""Times are counted in microseconds since 1970."""

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.datetime64]

TIME = np.dtype("datetime64[us]")
# The count that numpy shows as NaT.
NO_TIME = -(2**63)

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
