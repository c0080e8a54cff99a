"""Scores particles in chunks, and audits that against the plain model."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._common import private
from .._common.caller import warn
from . import audit, sizing
from .chunk import Chunk, ClosureRaised, Envelope, NeedsAudit
from .closure import CannotVectorise, Replay
from .particles import Particles
from .probe import Probe, watch_any
from .substitutes import EAGER

_CARRIED = (
    "SCBO calls the closure several times a step, and each call reads a tensor that the last one "
    "computed{}, so it counts the particles too. Update it outside the closure, in place, or as an "
    "attribute of an nn.Module, which are restored between calls."
)


@dataclass
class Plan:
    """What earlier steps decided. It is saved, so that a resumed run makes the same calls."""

    loop_reason: str | None = None
    chunk_size: int | None = None
    largest_input: int = 0
    audited: list[int] = field(default_factory=list)  # signatures that agreed with the loop
    envelope: Envelope | None = None  # until this process has made an audit


def losses(replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None) -> Tensor:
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
        if not audit.agrees(found, replay, particles):
            raise NeedsAudit
    return found


def _replanned(replay: Replay, particles: Particles, plan: Plan, chunk_size: int | None) -> Tensor:
    """Vectorise a closure that is new, or has changed, and check it against the loop."""
    layout, probe = particles.layout, _vetted(replay, particles)
    sizing.keep_freed_memory()
    if particles.dim:  # a read that escapes the swap now spoils the loss rather than go unnoticed
        layout.write(torch.full_like(layout.read(), math.nan))
    before = plan.envelope or Envelope(writes=False, keeps=False)

    def scored(by_call: bool) -> tuple[Tensor, Chunk]:
        size = sizing.largest_chunk(replay, particles, probe, chunk_size, by_call)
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
    if is_due and not audit.agrees(found, replay, particles):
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
    if probe.kept() is not None:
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
        for start, stop in sizing.chunks(particles, plan.chunk_size or 2, chunk_size):
            chunk = particles.together(start, stop, envelope)
            parts.append(chunk.losses(replay).clone())
            # To a later chunk, the activations before its first shift would look like inputs.
            first, envelope = first or chunk, replace(envelope, input_size=math.inf)
            # A later chunk may share tensors that the first did not.
            first.writes, first.keeps = first.writes or chunk.writes, first.keeps or chunk.keeps
            first.has_shadows |= chunk.has_shadows
    assert first is not None
    return parts[0] if len(parts) == 1 else torch.cat(parts), first
