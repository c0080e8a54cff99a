"""The processes that share one swarm. A lone process is a team of one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._common import host
from .layout import Groups

T = TypeVar("T")
Total = Callable[[Tensor], Tensor]  # adds up a tensor over the holders of the swarm's shares
_FAILED, _STEP, _CHECKPOINT = range(3)


class Team:
    """With `shard="particles"` each rank holds a share of the swarm; with `"data"`, all of it."""

    def __init__(self, group: Any, shard: str, num_particles: int, group_size: int) -> None:
        self.group, self.num_particles = group, num_particles
        self.rank, self.size = 0, 1
        if group is not None:
            if not isinstance(group, dist.ProcessGroup):
                raise TypeError(
                    "process_group must be a group that this rank belongs to, "
                    f"such as torch.distributed.group.WORLD; got {group!r}"
                )
            self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        self.splits_swarm = self.size > 1 and shard == "particles"
        self.splits_data = self.size > 1 and shard == "data"
        holders = self.size if self.splits_swarm else 1
        groups = -(-num_particles // group_size)  # a mirrored pair stays on one rank
        if groups < holders:
            raise ValueError(
                f"{num_particles} particles are too few for {holders} ranks; "
                f"raise num_particles to at least {holders * group_size}"
            )
        edges = [min(groups * i // holders * group_size, num_particles) for i in range(holders + 1)]
        self.shares = [range(edges[i], edges[i + 1]) for i in range(holders)]
        self.share = self.shares[self.rank if self.splits_swarm else 0]

    def mine(self, values: Tensor) -> Tensor:
        """This rank's part of one value per particle."""
        return values[self.share.start : self.share.stop] if self.splits_swarm else values

    def total(self, part: Tensor) -> Tensor:
        """Add up, in place, what each rank found for its share of the swarm."""
        if self.splits_swarm:
            dist.all_reduce(part, group=self.group)
        return part

    def average(self, tensors: Sequence[Tensor], device: torch.device) -> None:
        """Overwrite each tensor by its mean over the ranks, in one exchange."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten().to(device, torch.float64) for tensor in tensors])
            dist.all_reduce(flat, group=self.group)
            parts = flat.div_(self.size).split([tensor.numel() for tensor in tensors])
            for tensor, part in zip(tensors, parts, strict=True):
                tensor.copy_(part.view(tensor.shape))

    def most(self, values: list[int], device: torch.device) -> list[int]:
        """The largest of each value over the ranks."""
        if self.size == 1:
            return values
        return self.gather(torch.tensor(values, device=device)).amax(0).tolist()

    def agree(self, value: int, device: torch.device) -> bool:
        return self.most([value, -value], device) == [value, -value]

    def from_first(self, tensor: Tensor, rank: int = 0) -> Tensor:
        """Overwrite `tensor` with its value on `rank`."""
        if self.size > 1:
            dist.broadcast(tensor, dist.get_global_rank(self.group, rank), self.group)
        return tensor

    def gather(self, values: Tensor) -> Tensor:
        """Stack each rank's `values`."""
        table = values.new_zeros((self.size, *values.shape))
        table[self.rank] = values
        if self.size > 1:
            dist.all_reduce(table, group=self.group)
        return table

    def of_all_batches(self, items: list[T]) -> list[T]:
        """The `items` of each rank that has a batch of its own, or else those of the first."""
        lists: list[Any] = [None] * self.size
        dist.all_gather_object(lists, items, self.group)
        return [item for own in (lists if self.splits_data else lists[:1]) for item in own]

    def losses(
        self, evaluate: Callable[[], Tensor], device: torch.device, fingerprint: float = 0.0
    ) -> Tensor:
        """The whole swarm's losses. One more, after the share's, is averaged over the ranks.

        All ranks raise if `evaluate` raises on one, or if their `fingerprint`s differ.
        """
        if self.size == 1:
            return evaluate()
        ours, count = self.guarded(evaluate, device).to(device), len(self.share)
        losses, end = self._padded([], device), self.num_particles + len(ours) - count
        self.mine(losses[: self.num_particles]).copy_(ours[:count])
        losses[self.num_particles : end] = ours[count:]
        losses = self._meet(_STEP, losses, fingerprint)
        losses[0 if self.splits_data else self.num_particles :] /= self.size
        return losses[:end]

    def guarded(self, action: Callable[[], T], device: torch.device, size: int = 0) -> T:
        """Run `action`. If it raises, the other ranks raise too, at their next meeting.

        That must be their next exchange, and of `size` values if it is given.
        """
        try:
            return action()
        except BaseException:
            if self.size > 1:
                self._meet(_FAILED, self._padded([], device, size))
            raise

    def tally(
        self, values: Sequence[float], device: torch.device, fingerprint: float = 0.0
    ) -> list[float]:
        """A meeting, which gives the means over the ranks of up to N `values`."""
        if self.size == 1:
            return list(values)
        totals = self._meet(_STEP, self._padded(values, device), fingerprint)
        return (totals[: len(values)] / self.size).tolist()

    def add_up(self, part: Tensor) -> Tensor:
        """A meeting of ranks that are known to be in step, which gives the sum of their parts."""
        return self._meet(_STEP, part.flatten()).view(part.shape)

    def together(self, action: Callable[[], T], device: torch.device) -> T:
        """Run `action` on every rank. If it raises on one, all ranks raise."""
        result = self.guarded(action, device)
        self.tally([], device)
        return result

    def join(self, groups: Groups, setup: int, seed: int, device: torch.device) -> int:
        """Check that the ranks have one `setup`; take rank 0's parameters, and return its seed."""
        if self.size == 1:
            return seed
        if not self.agree(setup, device):
            raise ValueError("the ranks differ; give each the same options and the same model")
        seed = int(self.from_first(torch.tensor(seed, device=device)))
        for group in groups:
            for p in group["params"]:
                p.detach().copy_(self.from_first(p.detach().contiguous()))
        return seed

    def check_same_losses(
        self, score: Callable[[], Tensor], eps: float, device: torch.device
    ) -> None:
        """All ranks score one point twice, and compare."""

        def twice() -> Tensor:
            return torch.stack([score().double().mean() for _ in range(2)]).to(device)

        first, again = self.gather(self.together(twice, device)).unbind(1)
        # Otherwise a failure, or the closure's own noise, hides the answer.
        repeatable = torch.equal(first, again)
        if repeatable:
            check_same(first, eps)

    def check_ddp(self, used: bool) -> None:
        if used and self.group is None:
            raise RuntimeError(
                "DistributedDataParallel shares gradients, and SCBO has none, so the ranks would "
                'drift apart; pass process_group=torch.distributed.group.WORLD and shard="data"'
            )

    def meet_to_save(self, device: torch.device) -> None:
        if self.splits_swarm:
            self._meet(_CHECKPOINT, self._padded([], device))

    def all_rows(self, rows: Tensor, per_row: int) -> Tensor:
        """Every rank's rows of the swarm, on the CPU, for a checkpoint."""
        if not self.splits_swarm:
            return rows
        self.meet_to_save(rows.device)
        parts = []
        for rank, share in enumerate(self.shares):
            shape = -(-len(share) // per_row), rows.shape[1]
            part = rows.contiguous() if rank == self.rank else rows.new_empty(shape)
            parts.append(self.from_first(part, rank).cpu())
        return torch.cat(parts)

    def _padded(self, values: Sequence[float], device: torch.device, size: int = 0) -> Tensor:
        zeros = [0.0] * ((size or self.num_particles + 1) - len(values))
        return torch.tensor([*values, *zeros], dtype=torch.float64, device=device)

    def _meet(self, doing: int, values: Tensor, fingerprint: float = 0.0) -> Tensor:
        """One all-reduce of `values`, a tally of what the ranks are doing, and two checksums.

        Where ranks may be out of step it has N + 1 values, so that they find out and do not hang.
        """
        count = len(values)
        notes = [
            doing == _FAILED,
            doing == _STEP,
            doing == _CHECKPOINT,
            fingerprint,
            fingerprint**2,
        ]
        message = torch.cat([values, values.new_tensor(notes)])
        dist.all_reduce(message, group=self.group)
        *tally, mean, mean_square = (message[count:] / self.size).tolist()
        if doing == _FAILED:  # the caller has its own error to raise
            return message
        if tally[_FAILED]:
            raise RuntimeError(
                "the step failed on another rank, whose traceback has the cause; "
                "this rank's state is as it was before the step"
            )
        if tally[doing] < 1:
            raise RuntimeError(
                "some ranks called step() while others called state_dict(); it gathers the swarm, "
                "so call it on every rank, and save the result on one"
            )
        if mean_square - mean**2 > 1e-13 * mean_square:
            raise RuntimeError(
                "the ranks hold different parameters, mu or lr; load weights, edit them "
                "and step the schedulers on every rank"
            )
        return message[:count]


def world_rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def check_same(losses: Tensor, eps: float) -> None:
    """For each rank's loss at one point, computed with a rounding error of `eps`."""
    if not torch.allclose(losses, losses[0], rtol=host.rounding_noise(eps), atol=0):
        raise RuntimeError(
            f"the ranks give different losses for the same parameters ({losses.tolist()}), so "
            "their particles cannot be compared; give every rank the same batch, or pass "
            'shard="data" to average over the ranks\' batches'
        )
