"""Reading a device's values. A step also runs on meta and fake tensors, which have none."""

import numpy as np
from torch import Tensor
from torch._subclasses import FakeTensor


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def to_host(vector: Tensor) -> np.ndarray:
    """Wait for `vector`, and give it in float64. One without values reads as 0, 1, 2 and so on."""
    return np.array(vector.tolist() if has_values(vector) else range(len(vector)), np.float64)
