"""Chooses between one call for many particles and a loop, and checks the choice."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common import private
from .._common.caller import warn
from .._common.host import has_values, to_host
from .._particles.layout import Layout
from . import audit, sizing
from .closure import EAGER, CannotVectorise, Closure, Failed, Replay, Substitute
from .generators import Generators
from .particles import Particles
from .probe import Probe
from .results import Reader
from .vectorised import ANYTHING, Allowance, Chunk, NeedsAudit


@dataclass
class Plan:
    """What earlier steps decided. It is saved, so that a resumed run makes the same calls."""

    loop_reason: str | None = None
    chunk_size: int | None = None
    largest_input: int = 0
    audited: list[int] = field(default_factory=list)  # signatures that agreed with the loop


class Evaluator:
    def __init__(
        self,
        vectorize: bool | None,
        chunk_size: int | None,
        catch: tuple[type[Exception], ...] = (),
    ) -> None:
        self.vectorize, self.chunk_size, self.catch = vectorize, chunk_size, catch
        self.plan = Plan()
        self.uses_ddp = False
        self._allowance: Allowance | None = None  # until the first audit
        self._writes_buffers = False
        self._writes = True  # anything in place, until a probe has seen otherwise
        self._is_random = self._keeps = False
        self._needs_substitutes = False
        self._varies = False  # whether the closure was found not to repeat

    @contextlib.contextmanager
    def replaying(
        self, closure: Closure, read: Reader, number: int, seed: int, device: torch.device
    ) -> Iterator[Replay]:
        """One step's use of `closure`. If it fails, the closure's buffers get their values back."""
        replay = Replay(closure, read, Generators(seed, device), number, self.catch)
        try:
            if self._is_random:
                replay.generators.borrow()
            yield replay
        except BaseException:
            replay.restore_buffers()
            raise
        finally:
            replay.generators.give_back()

    def losses(self, replay: Replay, particles: Particles) -> Tensor:
        """Every particle's loss. The parameters may be left holding anything."""
        if not self._is_random:
            untouched = replay.generators.fingerprint()
            losses = self._score(replay, particles)
            if self._is_random or replay.generators.fingerprint() == untouched:
                return losses
            self._is_random = True  # it has started to draw since it was last watched
            replay.generators.borrow()
        return self._score(replay, particles)

    def _score(self, replay: Replay, particles: Particles) -> Tensor:
        if self.vectorize is False or self.plan.loop_reason is not None:
            return self._loop(replay, particles)
        try:
            return self._vectorised(replay, particles)
        except CannotVectorise as obstacle:
            reason, cause = str(obstacle), obstacle
        if self.catch or not self.vectorize:
            replay.caught = None
            losses = self._loop(replay, particles)
            if replay.caught is not None:  # one particle's failure spoils its chunk, this time
                return losses
        if self.vectorize:
            raise RuntimeError(
                f"SCBO cannot vectorise the closure: {reason}. Change that, or drop "
                "vectorize=True to loop over the particles"
            ) from cause
        if not self._varies:
            warn(
                f"SCBO loops over the particles, as it cannot vectorise the closure: {reason}. "
                "The result is the same but slower; vectorize=False silences this."
            )
        self.plan.loop_reason = reason
        return losses

    def call(self, replay: Replay, mode: TorchFunctionMode | None = None) -> Tensor:
        """One ordinary call, with whatever the parameters hold."""
        if self._needs_substitutes:
            with EAGER, Substitute():
                return replay(mode)
        with contextlib.nullcontext() if mode is None else EAGER:
            return replay(mode)

    def attempt(self, replay: Replay, mode: TorchFunctionMode | None = None) -> Tensor:
        """The same, but one NaN if the closure fails in a way that the user asked to catch."""
        try:
            return self.call(replay, mode)
        except Failed:
            return torch.tensor(math.nan, device="cpu")

    def begin(self, replay: Replay, layout: Layout) -> None:
        """The parameters must hold the old consensus."""
        if replay.closure.reports_first:
            self.watch(replay, layout, None)

    def finish(self, replay: Replay) -> None:
        """Buffers, kept tensors and logs come from one call with the new consensus."""
        replay.is_last = True
        try:
            if replay.buffers or self._keeps or replay.closure.reporting:
                self.call(replay)
        except Failed:
            replay.restore_buffers()

    def advise(self, error: Exception, replay: Replay, layout: Layout, point: Tensor) -> None:
        """If the closure raised `error` but works at `point`, say what would help."""
        if error is not replay.uncaught:
            return
        layout.write(point)
        with contextlib.suppress(Exception):
            if not self.watch(replay, layout, None, deep=True).failed:
                error.add_note(
                    "SCBO: the closure works for the model's own parameters, so a particle may "
                    f"have left its domain. Pass catch=({type(error).__name__},) to give such "
                    "particles no weight, or keep them inside with bounds."
                )

    def watch(
        self, replay: Replay, layout: Layout, mode: TorchFunctionMode | None, deep: bool = False
    ) -> Probe:
        """One ordinary call, from which later calls learn what to replay."""
        deep = deep or self._writes or self._writes_buffers or replay.is_audited
        probe = Probe(replay, layout.params, mode, deep)
        replay.watched = True
        self._writes = probe.writes
        self._writes_buffers |= deep and bool(replay.buffers)
        self._needs_substitutes = probe.needs_substitutes
        self.uses_ddp = probe.uses_ddp
        self._is_random |= probe.is_random
        if not self._is_random:
            replay.generators.give_back()
        return probe

    def _probe(self, replay: Replay, particles: Particles) -> Probe:
        """Of the first particle that does not fail, as only a whole call shows every buffer."""
        for index in range(particles.count):
            probe = self.watch(replay, particles.layout, particles.alone(index), deep=True)
            if not probe.failed:
                break
        return probe

    def _loop(self, replay: Replay, particles: Particles) -> Tensor:
        # Being watched can send torch down another path, so the watched call scores no particle.
        watched = self._probe(replay, particles).loss
        losses = [self._one(replay, particles, i) for i in range(particles.count)]
        if replay.caught is not None:
            losses = [watched * math.nan if loss.isnan().all() else loss for loss in losses]
        elif not (self._varies or audit.repeats(watched, losses[0])):
            self._check_repeats(self._one(replay, particles, 0), losses[0])
        dtype = torch.float64 if any(loss.dtype == torch.float64 for loss in losses) else None
        if dtype is not None and len({loss.device for loss in losses}) > 1:
            losses = [loss.cpu() for loss in losses]  # not every device has float64
        return torch.stack([loss.to(losses[0].device, dtype) for loss in losses])

    def _check_repeats(self, again: Tensor, first: Tensor) -> None:
        if not audit.repeats(again, first):
            warn(
                "SCBO got different losses for the same parameters, so luck helps to rank the "
                "particles, which it scores one by one. Fetch the batch outside the closure, and "
                "reset any state or generator of your own at its start."
            )
            self._varies = True

    def _one(self, replay: Replay, particles: Particles, index: int) -> Tensor:
        # The loss may be a view of a parameter.
        return self.attempt(replay, particles.alone(index)).clone()

    def _vectorised(self, replay: Replay, particles: Particles) -> Tensor:
        if private.MISSING:
            raise CannotVectorise(f"torch {torch.__version__} lacks {private.MISSING[0]}")
        if particles.obstacle is not None:
            raise CannotVectorise(particles.obstacle)
        if self._allowance is not None:
            # Buffers may be other tensors on every step, such as the batch.
            if self._writes_buffers and not replay.watched:
                self._probe(replay, particles)
            # Whatever went wrong, the audit meets it again and can tell whose fault it is.
            with contextlib.suppress(NeedsAudit, CannotVectorise):
                return self._as_before(replay, particles, self._allowance)
        return self._audited(replay, particles)

    def _as_before(self, replay: Replay, particles: Particles, allowance: Allowance) -> Tensor:
        losses, first = self._chunks(replay, particles, allowance)
        if _signature(first) not in self.plan.audited:
            raise NeedsAudit
        # Values alone can make a rule wrong, so a closure that looks the same is audited too.
        if replay.is_audited and not self._agrees(
            replay, particles, losses, self._vetted(replay, particles)
        ):
            self.plan.audited.remove(_signature(first))
            raise NeedsAudit
        return losses

    def _vetted(self, replay: Replay, particles: Particles) -> Probe:
        probe = self._probe(replay, particles)
        if probe.failed:
            raise CannotVectorise("it fails for every particle")
        if probe.obstacle is not None:
            raise CannotVectorise(probe.obstacle)
        if probe.kept() is not None:
            # A first call may fill a cache. What a later one keeps, the next must replace.
            self._keeps, probe = True, self._probe(replay, particles)
            self._one(replay, particles, 0)
            if (where := probe.kept()) is not None:
                self._keeps = False
                raise CannotVectorise(
                    f"it keeps a tensor computed from the parameters{where} after every call"
                )
        return probe

    def _chunks(
        self, replay: Replay, particles: Particles, allowance: Allowance
    ) -> tuple[Tensor, Chunk]:
        size = self.chunk_size or sizing.equal_chunk(self.plan.chunk_size or 2, particles.count)
        parts, first = [], None
        with EAGER:
            for start in range(0, particles.count, size):
                chunk = particles.together(start, min(start + size, particles.count), allowance)
                parts.append(chunk.losses(replay).clone())
                first = first or chunk
        assert first is not None
        return parts[0] if len(parts) == 1 else torch.cat(parts), first

    def _audited(self, replay: Replay, particles: Particles) -> Tensor:
        """Vectorise a closure that is new, or has changed, and check it against the loop."""
        layout, probe = particles.layout, self._vetted(replay, particles)
        sizing.keep_freed_memory()
        # A read that escapes the swap now spoils the loss rather than going unnoticed.
        layout.write(torch.full_like(layout.read(), math.nan))
        size = sizing.largest_chunk(replay, particles, probe, self.chunk_size)
        self.plan.chunk_size = min(size, self.plan.chunk_size or size)
        losses, first = self._chunks(replay, particles, ANYTHING)
        if _signature(first) not in self.plan.audited:
            if not self._agrees(replay, particles, losses, probe):
                raise CannotVectorise(
                    "its vectorised losses differ from the plain model's, as when it reads a "
                    "NumPy view of a parameter or gives a new result on every call"
                )
            self.plan.audited.append(_signature(first))
        self._keeps |= first.keeps
        self.plan.largest_input = max(self.plan.largest_input, first.largest_input)
        before = self._allowance or Allowance(writes=False, copies=False, keeps=False)
        self._allowance = Allowance(
            2 * self.plan.largest_input,
            first.writes or before.writes,
            first.aliases.written or before.copies,
            first.keeps or before.keeps,
        )
        return losses

    def _agrees(self, replay: Replay, particles: Particles, losses: Tensor, probe: Probe) -> bool:
        layout = particles.layout
        error = 16 * max(torch.finfo(p.dtype).eps for p in layout.params)
        error, tolerance = 2e-2 if probe.uses_half_precision else error, audit.tolerance(probe)

        def plain(index: int) -> np.ndarray:
            return to_host(self._one(replay, particles, index))

        def nudged(index: int) -> np.ndarray:
            mode, point = particles.alone(index), layout.read()
            signs = torch.arange(layout.dim, device=layout.device).to(point).mul_(2.4).cos_()
            layout.write(point.addcmul(point, signs, value=error))
            return to_host(self.attempt(replay, mode))

        return not has_values(losses) or audit.agrees(to_host(losses), plain, nudged, tolerance)


def _signature(chunk: Chunk) -> int:
    return chunk.calls << 24 | chunk.swaps
