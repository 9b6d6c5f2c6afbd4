"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Truths = NDArray[np.int8]
"""Three-valued truth: 1 true, -1 false, 0 not known."""
