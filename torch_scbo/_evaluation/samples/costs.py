"""What calls cost, in multiplications, and so which particles are best scored together.

A chunk computes only once whatever comes before the first output that it shifts.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from .families import FAMILIES

_OF_A_CALL = 10**6  # Python's part
_OF_AN_ELEMENT = 20  # that is written to memory


def of_call(func: Any, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> float:
    """An (m, k) by (k, n) product takes m k n, which is the root of its three sizes' product."""
    written = sum(result.numel() for result in results)
    sizes = sorted(tensor.numel() for tensor in inputs if tensor.ndim > 1)
    is_product = len(sizes) > 1 and func in FAMILIES
    return _OF_AN_ELEMENT * written + is_product * math.sqrt(written * math.prod(sizes[-2:]))


def borders(shared: Mapping[int, float], span: range, calls: int) -> Iterator[int]:
    """The particles in `span` at which a new chunk saves more than another of the closure's
    `calls` costs. `shared` has the work before each block's first shift, by its first particle.
    """
    done = shared[max((first for first in shared if first <= span.start), default=min(shared))]
    for first in sorted(filter(span[1:].__contains__, shared)):
        if (span.stop - first) * (shared[first] - done) > shared[first] + calls * _OF_A_CALL:
            done = shared[first]
            yield first
