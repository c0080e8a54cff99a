"""Why a tensor is trained in weight space, and what the user can do about it."""

import enum
from typing import NamedTuple

_ADAM = "train with Adam, and put the step that has no gradient in a BlackBox or a BlackBoxLoss"


class Cause(enum.Enum):
    MIXED_ROWS = (
        "A row of its layer's output moves other samples' losses, as under a shuffle, a "
        f"contrastive loss or statistics of the batch. If that is meant, {_ADAM}."
    )
    RAGGED_ROWS = (
        "Its layer sees only some samples at a time, or a varying number of rows for each. Run it "
        f"on the whole padded batch and mask the result, or {_ADAM}."
    )
    NO_DERIVATIVE = f"That use of it has no derivative, or is not in a layer. To be fast, {_ADAM}."
    TRANSFORM = "It is used under a transform of torch.func. Call the model on the whole batch."
    HIDDEN = (
        "It is read by TorchScript, or through a view made outside the closure. Use it directly."
    )
    DIFFERENTIATED = f"The closure differentiates the model. To be fast, {_ADAM}."
    REWRITTEN = "The closure changes the weights anew on every call. Do that between steps."


class Use(NamedTuple):
    cause: Cause
    line: str = ""
