"""The scale at which a derivative's error is judged."""

from typing import Any

import numpy as np


def natural_size(slope: Any) -> Any:
    """Of a slope, along a direction whose entries are of their parameter's unit."""
    return np.maximum(1, np.linalg.norm(slope, axis=-1))
