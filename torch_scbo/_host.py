"""Whether a tensor can be read: a step also runs on meta and fake tensors, unchecked."""

from torch import Tensor
from torch._subclasses import FakeTensor


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))
