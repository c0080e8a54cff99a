"""How far particles may usefully move."""

import torch
from torch import Tensor

from .._particles.layout import Layout

NARROW_RADIUS = 1 / 32  # of a particle that repeats a wide one, to tell kinks from jumps
_UNKNOWN_SIZE = 0.2  # stands in when every parameter is zero


def tensor_sizes(layout: Layout, point: Tensor) -> Tensor:
    """Each tensor's root mean square, or that of the others where its own tells nothing."""
    parts = point.split(layout.sizes)
    sizes = torch.stack([part.square().mean().sqrt() for part in parts])
    many = torch.tensor([len(part) > 4 for part in parts], device=layout.device)
    constant = many & torch.stack([(part == part[0]).all() for part in parts])
    telling = many & ~constant
    typical = (sizes.clamp(min=1e-30).log() * telling).sum().div(telling.sum()).exp()
    # A few values may be near 0 by chance, and a constant, like a norm's gain, is no scale.
    sizes = torch.where(many, sizes / (1 + 4 * constant), sizes.fmax(typical))
    return torch.where(sizes > 0, sizes, typical.nan_to_num(_UNKNOWN_SIZE))


def coordinate_sizes(layout: Layout) -> Tensor:
    """For each coordinate, the size of its tensor as the parameters stand."""
    sizes = zip(tensor_sizes(layout, layout.read()), layout.sizes, strict=True)
    return torch.cat([size.expand(count) for size, count in sizes])
