"""The largest sizes that are accepted on any machine. Each is far beyond real use.

Below these limits, `_inference/footprint.py` refuses what would not fit in the device's memory.
"""

# In one Kalman filter. A single covariance of this many states takes 3 GiB.
MOST_STATES = 20_000
# A trend's degree, or the estimated lags of one polynomial. Each one lengthens the program.
MOST_ORDER = 1_000
# The horizon of a forecast or of impulse responses.
MOST_STEPS = 10**8
MOST_DRAWS = 10**8
# Time is counted in 32-bit integers.
MOST_TIME_POINTS = 10**9
# A search looks through all its starts at every step.
MOST_STARTS = 10_000


def check_limit(count: int, most: int, subject: str, remedy: str) -> None:
    """Raise `MemoryError` if `count`, which the message calls `subject`, is more than `most`."""
    if count > most:
        raise MemoryError(f"{subject} is {count:,}, but the limit is {most:,}. {remedy}")
