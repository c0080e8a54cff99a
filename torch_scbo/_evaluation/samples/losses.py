"""Each sample's loss, from a closure that may return one number for all of them.

That number L is a function of reductions r, and each of those of a sum s. To first order it is
the mean of

    ℓₙ = L + Σ ∂L/∂s · (B · sample n's part of s − s)

with the s as traced. A particle's call holds the r so, and there L moves by penalties alone.
"""

import collections
import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from . import backward
from .reductions import Term, by_sample
from .rows import IN_TURNS, Rows, first_fit
from .tape import Place, Role
from .trace import Trace

# Whose axis counts the samples, and where to start looking for them among a term's elements. They
# are tried in this order. Checkpoints hold places in it, so add to the end only.
READINGS = (
    *itertools.product(("rows", "losses", "columns"), (0, 1, IN_TURNS)),
    *(("one", 0), ("sequence", 0)),
)


class Share(NamedTuple):
    term: Term
    rows: Rows
    coefficient: Tensor  # of the sum of a sample's elements, in its loss


@dataclasses.dataclass(frozen=True)
class SampleLosses:
    traced: Tensor
    shares: Mapping[Place, Share] = dataclasses.field(default_factory=dict)
    counted: Tensor | float = 0.0  # the part of the traced scalar that the shares stand for
    is_scalar: bool = False

    @property
    def signature(self) -> object:
        """Equal for two readings that come to the same."""
        return len(self.traced), *((place, *share.rows[1:]) for place, share in self.shares.items())

    def of(self, scalar: Tensor, elements: Mapping[Place, Tensor]) -> Tensor:
        """From what the closure returned, and the `elements` of the terms that were held."""
        losses = scalar.reshape(()).to(self.traced.device, self.traced.dtype) - self.counted
        for place, (term, rows, coefficient) in self.shares.items():
            sums = by_sample(elements.get(place, term.elements), rows)
            losses = losses + coefficient * sums.to(coefficient.device, coefficient.dtype)
        return losses.expand(len(self.traced))


def read(trace: Trace, reading: int) -> SampleLosses:
    returned, (source, start) = trace.returned, READINGS[reading]
    is_reduced = returned.numel() == 1 and trace.result.role is Role.SCALAR
    if returned.ndim and (source == "one" or not is_reduced):
        return SampleLosses(returned)
    if not is_reduced:
        raise ValueError(
            'method="samplewise" needs a loss for each sample, but the closure returned one '
            "number that is no mean or sum of such, as a median, a maximum or a Python number is "
            "not. End it in torch's .mean() or .sum(), return the losses as "
            'reduction="none" gives them, or use the default method'
        )
    derivatives = backward.to_terms(trace)
    samples, shares = _count(trace, source, list(derivatives)), {}
    counted = returned.new_zeros(())
    for index, derivative in derivatives.items():
        term = trace.terms[index]
        if rows := first_fit(tuple(term.elements.shape), samples, start):
            derivative, factor, total = (
                part.sum().to(returned) for part in (derivative, term.factor, term.elements)
            )
            shares[term.place] = Share(term, rows, derivative * factor * samples)
            counted = counted + derivative * factor * total
    shell = SampleLosses(returned.new_zeros(samples), shares, counted, is_scalar=True)
    return dataclasses.replace(shell, traced=shell.of(returned, {}))


def _count(trace: Trace, source: str, terms: list[int]) -> int:
    """The commonest length of the axis that the losses can have too, as ragged rows' cannot."""
    shapes = [call.results[0].shape for call in trace.calls[Role.OUTPUT] if call.sources]
    of_losses = [tuple(trace.terms[index].elements.shape) for index in terms]
    if source in ("losses", "one") or not shapes:
        shapes = of_losses
    axis = int(source == "columns")
    lengths = collections.Counter(shape[axis] for shape in shapes if len(shape) > axis)
    counts = [_sequences(rows, shapes, source) for rows, _ in lengths.most_common() if rows > 1]
    fitting = [count for count in counts if any(first_fit(s, count, 0) for s in of_losses)]
    return (fitting or counts or [1])[0]


def _sequences(rows: int, shapes: list[tuple[int, ...]], source: str) -> int:
    """Rows that flatten a batch of sequences count as those."""
    # A leading 1 may be a time axis, and no test could refute a single sample.
    least = 1 if source == "sequence" else 2
    sequences = [s[0] for s in shapes if len(s) == 3 and s[0] >= least and s[0] * s[1] == rows]
    return sequences[0] if sequences and source in ("rows", "sequence") else rows
