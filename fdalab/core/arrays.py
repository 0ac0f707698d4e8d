"""Type names shared by the whole library. Docstrings name each array's axes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray  # of floats, unless the docstring says codes or flags
Seed: TypeAlias = int | np.random.Generator | None
