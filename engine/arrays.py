"""Names for the arrays that the stages pass on. Paths always run along the last, contiguous axis."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Row = Array  # one axis
Grid = Array  # two axes, such as (date, path)
Cube = Array  # three axes, such as (step, asset, path)
Indices = NDArray[np.int64]
Bits = NDArray[np.uint64]
