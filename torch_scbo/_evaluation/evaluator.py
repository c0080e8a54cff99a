"""Chooses between one call for many particles and a loop."""

from dataclasses import dataclass, field

from torch import Tensor

from .._common.caller import warn
from . import loop, vectorised
from .closure import CannotVectorise, Replay, Traits
from .particles import Particles
from .vectorised import Plan


@dataclass
class Evaluator:
    vectorize: bool | None
    chunk_size: int | None
    catch: tuple[type[Exception], ...] = ()
    plan: Plan = field(default_factory=Plan)
    traits: Traits = field(default_factory=Traits)

    def losses(self, replay: Replay, particles: Particles) -> Tensor:
        """Every particle's loss. The parameters may be left holding anything."""
        if not (self.traits.is_random or replay.watched):
            untouched = replay.generators.fingerprint()
            losses = self._score(replay, particles)
            if self.traits.is_random or replay.generators.fingerprint() == untouched:
                return losses
            self.traits.is_random = True  # it has started to draw since it was last watched
            replay.generators.borrow()
        return self._score(replay, particles)

    def _score(self, replay: Replay, particles: Particles) -> Tensor:
        if self.vectorize is False or self.plan.loop_reason is not None:
            return loop.losses(replay, particles)
        try:
            return vectorised.losses(replay, particles, self.plan, self.chunk_size)
        except CannotVectorise as obstacle:
            reason, cause = str(obstacle), obstacle
        if self.catch or not self.vectorize:
            replay.caught = None
            losses = loop.losses(replay, particles)
            if replay.caught is not None:  # one particle's failure spoils its chunk, this time
                return losses
        if self.vectorize:
            raise RuntimeError(
                f"SCBO cannot vectorise the closure: {reason}. Change that, or drop "
                "vectorize=True to loop over the particles"
            ) from cause
        if self.traits.repeats:
            warn(
                f"SCBO loops over the particles, as it cannot vectorise the closure: {reason}. "
                "The result is the same but slower, and a list or a total outside the model now "
                "takes in every particle; vectorize=False silences this."
            )
        self.plan.loop_reason = reason
        return losses
