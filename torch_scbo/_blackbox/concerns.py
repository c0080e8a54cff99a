"""The warnings of a black box. Each follows the name of its class."""

from collections.abc import Iterator

from .call import digest
from .estimator import Estimate
from .in_turn import InTurn
from .spread import LONG_SILENCE
from .state import State

OTHER_ARGUMENT = (
    "gives a gradient to its first argument alone. Pass all that should get one as a tuple in "
    "that place, or detach the others."
)
TRAINABLE = (
    "gives no gradient to the trainable tensors that fun uses. To train them, wrap only the step "
    "that has no gradient in a BlackBox, and leave them outside it; or else freeze them with "
    "requires_grad_(False)."
)
_FLAT = (
    "has long given no gradient, since fun was flat or failed for every particle, at every "
    "spread. Check that fun depends on its first argument."
)
_NOISY = (
    "finds that fun gives other losses for the same output, and that noise drowns the gradient. "
    "Draw from a global generator, or pass the noise to fun."
)
_LOOPED = (
    "calls fun for each sample and particle in turn, since shifting some samples changed the "
    "others' losses. If they are in truth independent, pass batch_dims=1; batch_dims=0 silences "
    "this."
)
_ONE_UNIT = (
    "gives a very noisy gradient, since it must treat the whole input as one problem: the rows of "
    "fun's result do not each depend on one row of the input. Keep the samples first in both, "
    "expand what they share, and compute statistics of the whole input outside fun. If the "
    "coupling is faint, pass batch_dims."
)
_TWO_SCALES = (
    "is given outputs of very different sizes by turns, and one spread cannot suit them all. Make "
    "a criterion for each output."
)
_ABRUPT = 10.0  # a factor of magnitude from one call to the next
_DROWNING = 0.5  # of the particles' changes
_WIDE = 10  # inputs for each particle


def of(
    found: Estimate, before: State, batch_dims: int | None, is_loss: bool, notes: dict[str, float]
) -> Iterator[str]:
    """`notes` last from call to call."""
    if found.survey is None:
        return
    (frame, _, scores, seen, _), spread = found.survey, found.state.spread
    units = frame.units
    is_late = before.calls > LONG_SILENCE
    if spread.silence >= LONG_SILENCE or (is_late and seen.failing == 1):
        yield _FLAT
    is_drowned = is_loss and not before.calls and seen.noise > _DROWNING
    if is_drowned and not units.call.repeated(here=True).gives(digest(units.call.results)):
        yield _NOISY
    # One value that all samples share may well pass through 0.
    if is_loss and seen.weight == 1 and frame.scales.varies:
        magnitude = frame.scales.magnitude
        if is_late and 0 < magnitude < notes.get("magnitude", 0) / _ABRUPT:
            yield _TWO_SCALES
        notes["magnitude"] = magnitude
    if batch_dims is not None:
        return
    if isinstance(units, InTurn) and units.is_looped and not found.state.depth:
        yield _LOOPED
    has_rows = units.parts[0].ndim > 1 and len(units.parts[0]) > 1
    if has_rows and units.count == 1 and units.width > _WIDE * len(scores):
        yield _ONE_UNIT
