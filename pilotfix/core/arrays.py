"""Names for the array types in signatures. Shapes are given where the arrays are used."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Complex64s = NDArray[np.complex64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
