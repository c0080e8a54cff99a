"""Scores particles in chunks under vmap, audits that against the plain model, or else loops."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from .._common import host, private
from .._common.checks import warn
from .._common.host import to_host
from .chunk import Chunk, ClosureRaised, Envelope, NeedsAudit, Particles
from .probe import Probe, watch_any
from .replay import CannotVectorise, Replay, Traits
from .rules import EAGER

_CARRIED = (
    "SCBO calls the closure several times a step, and each call reads a tensor that the last one "
    "computed{}, so it counts the particles too. Update it outside the closure, in place, or as an "
    "attribute of an nn.Module, which are restored between calls."
)
# The size of a chunk's largest tensor: within cache on a CPU, enough to fill an accelerator.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**24, 2**28
_SAMPLE = 12  # particles, that an audit compares with the plain model


@dataclass
class Plan:
    """What earlier steps decided. It is saved, so that a resumed run makes the same calls."""

    loop_reason: str | None = None
    chunk_size: int | None = None
    largest_input: int = 0
    audited: list[int] = field(default_factory=list)  # signatures that agreed with the loop
    envelope: Envelope | None = None  # until this process has made an audit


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
            return looped_losses(replay, particles)
        try:
            return _vectorised_losses(replay, particles, self.plan, self.chunk_size)
        except CannotVectorise as obstacle:
            reason, cause = str(obstacle), obstacle
        if self.catch or not self.vectorize:
            replay.caught = None
            losses = looped_losses(replay, particles)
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


def _vectorised_losses(
    replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None
) -> Tensor:
    if private.MISSING:
        raise CannotVectorise(f"torch {torch.__version__} lacks {private.MISSING[0]}")
    if particles.obstacle is not None:
        raise CannotVectorise(particles.obstacle)
    if plan.envelope is not None:
        # Buffers may be other tensors on every step, such as the batch.
        if replay.traits.has_buffers and not replay.watched:
            watch_any(replay, particles)
        try:
            return _as_planned(replay, particles, plan, chunk_size)
        except ClosureRaised as raised:
            was_by_call = plan.envelope.by_call
            found = _replanned(replay, particles, plan, chunk_size)
            if plan.envelope.by_call != was_by_call:
                return found
            raise (raised.__cause__ or raised) from None  # vmap works, so the error is the user's
        except (NeedsAudit, CannotVectorise):
            pass  # the audit meets it again, and can tell whose fault it is
    return _replanned(replay, particles, plan, chunk_size)


def _as_planned(replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None) -> Tensor:
    assert plan.envelope is not None
    found, first = _chunks(replay, particles, plan, chunk_size, plan.envelope)
    if first.signature not in plan.audited:
        raise NeedsAudit
    # Values alone can make a rule wrong, so a closure that looks the same is audited too.
    if replay.is_audited:
        _vetted(replay, particles)
        if not agrees(found, replay, particles):
            raise NeedsAudit
    return found


def _replanned(replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None) -> Tensor:
    """Vectorise a closure that is new, or has changed, and check it against the loop."""
    layout, probe = particles.layout, _vetted(replay, particles)
    keep_freed_memory()
    if particles.dim:  # a read that escapes the swap now spoils the loss rather than go unnoticed
        layout.write(torch.full_like(layout.read(), math.nan))
    before = plan.envelope or Envelope(writes=False, keeps=False)

    def scored(by_call: bool) -> tuple[Tensor, Chunk]:
        size = largest_chunk(replay, particles, probe, chunk_size, by_call)
        plan.chunk_size = min(size, plan.chunk_size or size)
        # Only `copies` changes the arithmetic, so the audit takes the value that later steps will.
        envelope = Envelope(copies=before.copies, by_call=by_call)
        try:
            return _chunks(replay, particles, plan, chunk_size, envelope)
        except NeedsAudit:
            return _chunks(replay, particles, plan, chunk_size, replace(envelope, copies=True))

    try:
        found, first = scored(by_call=False)
    except CannotVectorise:
        # Compiled code and the closure's own transforms need vmap between its torch calls too.
        if probe.has_transforms or replay.traits.has_compiled_code:
            raise
        found, first = scored(by_call=True)
    if probe.hides_calls and (first.has_shadows or first.aliases.written):
        raise CannotVectorise("it writes in place to a tensor that compiled code may share")
    is_new = first.signature not in plan.audited
    is_due = is_new or replay.is_audited or first.envelope.copies != before.copies
    if is_due and not agrees(found, replay, particles):
        raise CannotVectorise(
            "its vectorised losses differ from the plain model's, as when it reads a "
            "NumPy view of a parameter or gives a new result on every call"
        )
    if is_new:
        plan.audited.append(first.signature)
    replay.traits.keeps |= first.keeps
    plan.largest_input = max(plan.largest_input, first.largest_input)
    plan.envelope = replace(
        first.envelope,
        input_size=2 * plan.largest_input,
        writes=first.writes or before.writes,
        keeps=first.keeps or before.keeps,
    )
    return found


def _vetted(replay: Replay, particles: Particles) -> Probe:
    probe = watch_any(replay, particles)
    if probe.failed:
        raise CannotVectorise("it fails for every particle")
    if probe.obstacle is not None and particles.dim:
        raise CannotVectorise(probe.obstacle)
    # `kept` collects all garbage, which takes as long as a hundred small steps.
    if (replay.traits.keeps and probe.derived) or probe.kept() is not None:
        # A first call may fill a cache. What a later one keeps, the next must replace.
        probe = watch_any(replay, particles)
        held = dict(probe.derived)
        following = watch_any(replay, particles)
        if carried := [where for storage, where in held.items() if storage in following.read]:
            warn(_CARRIED.format(carried[0]))
        del held
        replay.traits.keeps = (where := probe.kept()) is None
        if where is not None:
            raise CannotVectorise(
                f"it keeps a tensor computed from the parameters{where} after every call"
            )
    return probe


def _chunks(
    replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None, envelope: Envelope
) -> tuple[Tensor, Chunk]:
    parts, first = [], None
    with EAGER:
        for start, stop in _borders(particles, plan.chunk_size or 2, chunk_size):
            chunk = particles.together(start, stop, envelope)
            parts.append(chunk.losses(replay).clone())
            # To a later chunk, the activations before its first shift would look like inputs.
            first, envelope = first or chunk, replace(envelope, input_size=math.inf)
            # A later chunk may share tensors that the first did not.
            first.writes, first.keeps = first.writes or chunk.writes, first.keeps or chunk.keeps
            first.has_shadows |= chunk.has_shadows
    assert first is not None
    return parts[0] if len(parts) == 1 else torch.cat(parts), first


def looped_losses(replay: Replay, particles: Particles) -> Tensor:
    """One by one, with the plain model."""
    # Being watched can send torch down another path, so the watched call scores no particle.
    watched = watch_any(replay, particles).loss
    found = [replay.attempt(particles.alone(index)) for index in range(particles.count)]
    if replay.caught is not None:
        found = [watched * math.nan if loss.isnan().all() else loss for loss in found]
    # The noise of a loss for each sample is judged by its independence test.
    elif replay.traits.repeats and not (watched.ndim or repeats(watched, found[0], replay)):
        _check_repeats(replay, particles, found[0])
    dtype = torch.float64 if any(loss.dtype == torch.float64 for loss in found) else None
    if dtype is not None and len({loss.device for loss in found}) > 1:
        found = [loss.cpu() for loss in found]  # not every device has float64
    return torch.stack([loss.to(found[0].device, dtype) for loss in found])


def _check_repeats(replay: Replay, particles: Particles, first: Tensor) -> None:
    if not repeats(replay.attempt(particles.alone(0)), first, replay):
        warn(
            "SCBO got different losses for the same parameters, so luck helps to rank the "
            "particles, which it scores one by one. Fetch the batch outside the closure, and "
            "reset any state or generator of your own at its start."
        )
        replay.traits.repeats = False


def largest_chunk(
    replay: Replay, particles: Particles, probe: Probe, given: int | None, by_call: bool
) -> int:
    """From sizes alone, so that a seed gives one result. A step may score any number of them."""

    def size(weights: int) -> int:
        # Weights are read once, so a chunk may hold more of them than of activations.
        needed = max(probe.activation_bytes, weights * layout.dtype.itemsize // 3 + 1)
        return _fitting(needed, layout.device)

    layout, count = particles.layout, particles.count
    if given or _equal_chunk(size(particles.dim), count) == _equal_chunk(size(0), count):
        return size(particles.dim)
    # It shows which weights need building.
    pilot = particles.together(0, 1, Envelope(copies=True, by_call=by_call))
    with EAGER:
        pilot.losses(replay)
    return size(pilot.weights)


def _borders(particles: Particles, largest: int, given: int | None) -> Iterator[tuple[int, int]]:
    """The start and the stop of each."""
    for first, end in itertools.pairwise(
        [0, *(() if given else particles.borders), particles.count]
    ):
        size = given or _equal_chunk(largest, end - first)
        yield from itertools.pairwise([*range(first, end, size), end])


def _equal_chunk(largest: int, count: int) -> int:
    """The size that divides `count` particles most evenly, in whole pairs."""
    pairs = math.ceil(count / 2)
    return 2 * math.ceil(pairs / math.ceil(pairs / (largest // 2))) if largest > 1 else 1


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's tensors back to the system and faulting them in again.

    It keeps twice the largest block that it has seen freed, counting blocks up to 32 MiB.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _fitting(particle_bytes: int, device: torch.device) -> int:
    """At least a pair, unless one particle alone is huge."""
    if particle_bytes > _ACCELERATOR_BYTES:
        return 1
    return max(2, (_CPU_BYTES if device.type == "cpu" else _ACCELERATOR_BYTES) // particle_bytes)


def repeats(again: Tensor, first: Tensor, replay: Replay) -> bool:
    noise = host.rounding_noise(replay.traits.eps)
    return not moved(to_host(again), to_host(first), noise).any()


def moved(losses: np.ndarray, expected: np.ndarray, tolerance: float) -> np.ndarray:
    if not (differ := losses != expected).any():
        return differ
    typical = abs(np.nan_to_num(expected, posinf=0, neginf=0)).mean()
    return ~np.isclose(losses, expected, tolerance, tolerance * typical, equal_nan=True)


def agrees(losses: Tensor, replay: Replay, particles: Particles) -> bool:
    """Whether some particles' `losses` are the plain model's, as far as rounding allows."""
    layout, eps = particles.layout, replay.traits.eps
    of_weights = max(torch.finfo(p.dtype).eps for p in layout.params)
    error = min(2e-2, 16 * (eps if eps > host.FLOAT32_EPS else of_weights))

    def plain(index: int) -> np.ndarray:
        return to_host(replay.attempt(particles.alone(index)))

    def nudged(index: int) -> np.ndarray:
        mode, point = particles.alone(index), layout.read()
        signs = torch.arange(layout.dim, device=layout.device).to(point).mul_(2.4).cos_()
        layout.write(point.addcmul(point, signs, value=error))
        return to_host(replay.attempt(mode))

    tolerance, floor = host.rounding_tolerance(eps), replay.traits.floor
    return _match(to_host(losses), plain, nudged, tolerance, floor)


def _match(
    losses: np.ndarray,
    plain: Callable[[int], np.ndarray],
    nudged: Callable[[int], np.ndarray],
    tolerance: float,
    floor: float,
) -> bool:
    """`nudged` gives a particle's plain loss after its weights were moved by a rounding error.

    Near a loss of 0, or in a chaotic simulation, that shows how little agreement can be expected.
    """
    count = len(losses)
    # An error that is small beside the gaps between particles changes no weight.
    ordered = np.sort(np.nan_to_num(losses, nan=0, posinf=0, neginf=0), axis=0)
    slack = floor + 0.02 * float((ordered[3 * count // 4] - ordered[count // 4]).mean())
    spaced = range(0, count, math.ceil(count / _SAMPLE))
    truths: dict[int, np.ndarray] = {}

    def matches(index: int, slack: float) -> bool:
        if index not in truths:
            truths[index] = plain(index)
        return np.isclose(losses[index], truths[index], tolerance, slack, True).mean() >= 0.98

    # Rounding can tip a discontinuous loss, so a few misses among many are no fault.
    def most_match(slack: float) -> bool:
        return sum(matches(index, slack) for index in spaced) >= 0.75 * len(spaced)

    ends = (0, spaced[len(spaced) // 2], count - 1)
    if all(matches(index, slack) for index in ends) or most_match(slack):
        return True
    # A closure that does not repeat must not pass its own noise off as rounding.
    if not np.array_equal(plain(0), truths[0], equal_nan=True):
        return False
    with np.errstate(invalid="ignore"):
        changes = [abs(nudged(index) - truths[index]) for index in spaced]
    return most_match(slack + 2 * float(np.median(np.nan_to_num(changes, posinf=0), axis=0).max()))
