"""One call of `fun`, kept so that particles can repeat it with other inputs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._common import precision
from .._common.generators import RandomState, borrowed
from .._common.workers import Workers
from .function import Autocast, Function, Parts, Task, as_arrays, each, joined, parts

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Call:
    function: Function
    workers: Workers
    task: Task
    result: Tensor | Parts
    tally: list[int] = dataclasses.field(default_factory=list)  # of further calls, as they are made

    @classmethod
    def make(
        cls, function: Function, workers: Workers, task: Task, may_draw: bool = True
    ) -> "Call":
        """Call `fun`, and note the conditions that it met. Random numbers cost the most to note."""
        device = parts(task.input)[0].device
        before = RandomState.now(device) if may_draw else None
        result = each(exact(function, task), Tensor.clone)
        types = [kind for kind in {"cpu", device.type} if torch.amp.is_autocast_available(kind)]
        default = torch.get_default_device()
        task = task._replace(
            input=each(task.input, Tensor.detach),
            autocasts=[*map(Autocast.now, types)],
            random_state=before and before.if_drawn_from(device),
            default_device=None if default.type == "cpu" else default,
        )
        return cls(function, workers, task, result)

    @property
    def inputs(self) -> Parts:
        return parts(self.task.input)

    @property
    def is_random(self) -> bool:
        """Whether `fun` drew from the global generators."""
        return self.task.random_state is not None

    def repeat(
        self,
        inputs: Iterable[Sequence[Tensor]],
        read: Callable[[Parts], T],
        *,
        here: bool = False,
    ) -> list[T | None]:
        """`read` what `fun` gives for each of the `inputs`. None stands for a failure."""
        here = here or not self.workers.are_elsewhere
        model, found = self._prepared(here), list[T | None]()
        tasks = (model._replace(input=joined(input, model.input)) for input in inputs)

        def receive(results: Iterable[Tensor | Parts | None]) -> None:
            found.extend(None if result is None else read(parts(result)) for result in results)

        with borrowed(self.inputs[0].device) if self.is_random else contextlib.nullcontext():
            if here:
                receive(map(self.function, tasks))
            else:
                self.workers.run((t._replace(input=self._sent(t.input)) for t in tasks), receive)
        self.tally.append(len(found))
        return found

    def repeats(self, *, here: bool) -> bool:
        """Whether the same input gives the same result again, as far as rounding allows."""

        def is_same(results: Parts) -> bool:
            return all(map(_is_close, results, parts(self.result)))

        return bool(self.repeat([each(self.inputs, Tensor.clone)], is_same, here=here)[0])

    def refresh_workers(self) -> None:
        """They hold a copy of `fun`, which may have changed since."""
        if self.workers.are_elsewhere and not self.repeats(here=False) and self.repeats(here=True):
            self.workers.close()

    def _prepared(self, here: bool) -> Task:
        task, given = self.task, (self.task.args, self.task.kwargs)
        if self.function.numpy:
            given = as_arrays(given)
        elif not here:
            given = self._sent(given)
        if not here and self._sends_to_cpu:
            task = task._replace(default_device=None)
        return task._replace(args=given[0], kwargs=given[1])

    @property
    def _sends_to_cpu(self) -> bool:
        """Workers get tensors on the CPU, unless they must repeat another device's draws."""
        state = self.task.random_state
        return not (state and state.of_accelerator)

    def _sent(self, given: Any) -> Any:
        return each(given, lambda t: t.detach().cpu()) if self._sends_to_cpu else given


def exact(function: Function, task: Task) -> Tensor | Parts:
    """`fun` gets a copy of the input, which it may write to."""
    args, kwargs = as_arrays(task[1:3]) if function.numpy else task[1:3]
    return function.exact(Task(each(task.input, lambda part: part.detach().clone()), args, kwargs))


def _is_close(new: Tensor, old: Tensor) -> bool:
    if new.shape != old.shape:
        return False
    new, old = new.cpu().double(), old.cpu().double()
    slack = precision.noise(precision.SINGLE) * float(old.nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(new, old, 0, slack, equal_nan=True)
