"""One call of `fun`, kept so that particles can repeat it with other inputs."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._common.generators import RandomState, borrowed
from .._common.host import all_to_host, to_host
from .._common.workers import Workers
from .function import (
    Autocast,
    Function,
    Parts,
    Task,
    as_arrays,
    each,
    joined,
    parts,
    sample,
    widened,
)

T = TypeVar("T")

_DIGESTED = 512  # elements of each result
_ROUNDING = 1e-4  # of the results' size
_NEGLIGIBLE = 0.02  # of their variation, as a solver's tolerance or its ties leave
_ABOVE_NOISE = 4.0
_REPEATS = 200  # that must all agree before a change is believed, since noise may be rare


@dataclasses.dataclass(frozen=True)
class Call:
    function: Function
    workers: Workers
    task: Task
    results: Parts = ()
    tally: list[int] = dataclasses.field(default_factory=list)  # of further calls, as they are made

    @classmethod
    def before(cls, function: Function, workers: Workers, task: Task) -> Self:
        """Note what `fun` is about to meet, as far as that may change before a backward pass."""
        types = {"cpu", parts(task.input)[0].device.type}
        default = torch.get_default_device()
        args, kwargs = each(task[1:3], np.ndarray.copy, np.ndarray)
        autocasts = [Autocast.now(kind) for kind in types if torch.amp.is_autocast_available(kind)]
        task = Task(each(task.input, Tensor.detach), args, kwargs, autocasts)
        task = task._replace(default_device=None if default.type == "cpu" else default)
        return cls(function, workers, task)

    def after(self, results: Parts, drawn: RandomState) -> Self:
        task = self.task._replace(random_state=drawn)
        return dataclasses.replace(self, task=task, results=each(results, Tensor.clone))

    @property
    def inputs(self) -> Parts:
        return parts(self.task.input)

    def with_inputs(self, inputs: Sequence[Any]) -> Self:
        task = self.task._replace(input=joined(inputs, self.task.input))
        return dataclasses.replace(self, task=task, results=(), tally=[])

    def with_tensors(self, tensors: dict[str, Tensor]) -> Self:
        """For a module whose tensors were others in the forward pass, as by `functional_call`."""
        now = tensors_of(module := self.function.fun)
        if all(now.get(name) is tensor for name, tensor in tensors.items()):
            return self
        fun = functools.partial(_called_with, module, tensors)
        return dataclasses.replace(self, function=dataclasses.replace(self.function, fun=fun))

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

        with self.borrowing():
            if here:
                receive(map(self.function, tasks))
            else:
                self.workers.function = self.function
                self.workers.run((t._replace(input=self._sent(t.input)) for t in tasks), receive)
        self.tally.append(len(found))
        return found

    def borrowing(self) -> contextlib.AbstractContextManager[None]:
        """Particles rewind the generators that `fun` draws from. This puts them back."""
        is_random = any(self.task.random_state)
        return borrowed(self.inputs[0].device) if is_random else contextlib.nullcontext()

    def repeated(self, *, here: bool) -> Self:
        """With the results of one more exact call, or none if that fails."""
        inputs = each(self.inputs, Tensor.clone)
        (results,) = self.repeat([inputs], lambda found: each(found, Tensor.clone), here=here)
        return dataclasses.replace(self, results=results or ())

    def gives(self, expected: Tensor) -> bool:
        """Whether its results have that digest, as far as rounding allows."""
        known, own = all_to_host([expected, digest(self.results)])
        return _gap(known, own) <= _ROUNDING * _size(known)

    def with_current_workers(self, expected: Tensor) -> Self:
        """They hold a copy of `fun`. Noise would hide a change, so any difference renews it."""
        if (there := self.repeated(here=False)).gives(expected):
            return there
        self.workers.refresh()
        return self.repeated(here=True)

    def verified(self, expected: np.ndarray, found: np.ndarray, noise: float) -> tuple[Self, float]:
        """Raise unless two digests agree as well as `fun` agrees with itself, which is its `noise`.

        `found` is of this call's results. If it failed, another takes its place.
        """
        finite = expected[np.isfinite(expected)]
        variation = _size(finite - finite.mean()) if len(finite) else 0.0
        slack, call = 10 * _ROUNDING * _size(finite) + _NEGLIGIBLE * variation, self
        for _ in range(_REPEATS):
            if _gap(expected, found) <= slack + _ABOVE_NOISE * noise:
                return call, noise
            if (again := self.repeated(here=True)).results:
                other = to_host(digest(again.results))
                noise = max(noise, _gap(found, other) if call.results else 0.0)
                call, found = again, other
        raise RuntimeError(
            "BlackBox cannot repeat its forward call in the backward pass: fun now gives another "
            "result for the same input, so something that it reads has changed in between. Pass "
            "that to the box as an argument, or change it after backward()."
        )

    def in_single_precision(self) -> Self:
        """Half precision rounds narrow shifts away, but a `fun` with such weights may need it."""
        if all(widened(part) is part for part in self.inputs):
            return self
        wide = dataclasses.replace(self.with_inputs(each(self.inputs, widened)), tally=self.tally)
        with contextlib.suppress(Exception):  # it has just run on the same values
            wide = wide.repeated(here=True)
        fits = [part.shape for part in wide.results] == [part.shape for part in self.results]
        return wide if fits else self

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
        return self.task.random_state.of_accelerator is None

    def _sent(self, given: Any) -> Any:
        return each(given, lambda t: t.detach().cpu()) if self._sends_to_cpu else given


def tensors_of(fun: Any) -> dict[str, Tensor]:
    return (
        dict([*fun.named_parameters(), *fun.named_buffers()]) if isinstance(fun, nn.Module) else {}
    )


def _called_with(module: Any, tensors: dict[str, Tensor], *args: Any, **kwargs: Any) -> Any:
    return torch.func.functional_call(module, tensors, args, kwargs)


def digest(results: Parts) -> Tensor:
    """Enough of the results to tell later whether they are the same."""
    samples = [sample(part, _DIGESTED) for part in results] or [torch.zeros(0, device="cpu")]
    return torch.cat([part.to(samples[0].device) for part in samples])


def _gap(a: np.ndarray, b: np.ndarray) -> float:
    """The mean difference of two digests."""
    if len(a) != len(b):
        return np.inf
    with np.errstate(invalid="ignore"):
        return _size(a - b)


def _size(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).sum()) / max(1, len(values))
