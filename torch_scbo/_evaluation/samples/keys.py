"""Names for the things that particles can shift, by the indices of their trained tensors."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerKey:
    """A layer, by its function and its largest trained tensors."""

    kind: str
    weight: int | None
    bias: int | None

    @property
    def tensors(self) -> list[int]:
        return [index for index in (self.weight, self.bias) if index is not None]


@dataclass(frozen=True)
class TensorKey:
    """A tensor's own values, for its uses outside any layer."""

    index: int

    @property
    def tensors(self) -> list[int]:
        return [self.index]


@dataclass(frozen=True)
class PenaltyKey:
    """The value of an `lp_penalty`."""

    number: int  # among the closure's penalties


Key = LayerKey | TensorKey | PenaltyKey
