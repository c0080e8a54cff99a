"""Calls the user's `fun`, and repeats that call under the same conditions."""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._common import private
from .._common.host import all_to_host, to_host
from .._common.seeds import RandomState, borrowed, started_from
from .._common.workers import Workers

Parts = tuple[Tensor, ...]
T = TypeVar("T")
_DIGESTED = 512  # elements of each result
_ROUNDING = 1e-4  # of the results' size
_NEGLIGIBLE = 0.02  # of their variation, as a solver's tolerance or its ties leave
_ABOVE_NOISE = 4.0
_REPEATS = 200  # that must all agree before a change is believed, since noise may be rare
_KEPT = 2048  # calls that checkpointing can replay
_SAMPLED = 64  # elements of the input, by which a call is recognised
_CANNOT_REPLAY = (
    "a BlackBox or BlackBoxLoss cannot tell which of NumPy's or Python's random numbers fun drew "
    "in the call that activation checkpointing now repeats. Draw the noise outside the "
    "checkpointed function and pass it in, or draw it with torch."
)


class Autocast(NamedTuple):
    """It is a thread's own setting, so neither a worker nor a backward pass inherits it."""

    device_type: str
    dtype: torch.dtype
    enabled: bool

    @classmethod
    def now(cls, device_type: str) -> "Autocast":
        dtype = torch.get_autocast_dtype(device_type)
        return cls(device_type, dtype, torch.is_autocast_enabled(device_type))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """An enabled `torch.autocast` asks CUDA what it supports, which a forked worker may not."""
        with torch.autocast(self.device_type, self.dtype, enabled=False):
            torch.set_autocast_enabled(self.device_type, self.enabled)
            yield


class Task(NamedTuple):
    """One call of `fun`, and the conditions of the exact call, which a particle's repeats."""

    input: Tensor | Parts  # which `fun` may write to
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    autocasts: Sequence[Autocast] = ()
    random_state: RandomState = RandomState()  # of the global generators that `fun` draws from
    default_device: torch.device | None = None  # unless the CPU. Torch lifts it for `backward`.


@dataclasses.dataclass(frozen=True)
class Function:
    """The user's `fun`, with tensors going in and out. A worker process can be sent it."""

    fun: Callable[..., Any]
    numpy: bool
    catch: tuple[type[Exception], ...]
    gives_parts: bool = False  # whether a tuple holds several results, or the rows of one

    def __call__(self, task: Task) -> Tensor | Parts | None:
        """What `fun` gives for a particle, or None if it fails."""
        try:
            with _conditions_of(task):
                result = self._raw(task)
        except self.catch:
            return None
        return self._tensors(result)

    def exact(self, task: Task) -> Tensor | Parts:
        """`fun` gets a copy of the input, which it may write to."""
        args, kwargs = as_arrays(task[1:3]) if self.numpy else task[1:3]
        task = Task(each(task.input, lambda part: part.detach().clone()), args, kwargs)
        try:
            with torch.no_grad():
                return self._tensors(self._raw(task))
        except self.catch as error:
            given = "input" if self.gives_parts else "output"
            error.add_note(f"fun failed at the {given} itself; catch covers only its particles.")
            raise

    def _raw(self, task: Task) -> Any:
        input = each(task.input, _array) if self.numpy else task.input
        return self.fun(input, *task.args, **task.kwargs)

    def _tensors(self, result: Any) -> Tensor | Parts:
        """They may share the memory of `result`, which `fun` may use again in its next call."""
        if self.gives_parts and isinstance(result, tuple):
            return joined([_tensor(part) for part in result], result)
        return _tensor(result)


def parts(value: Tensor | Parts) -> Parts:
    return value if isinstance(value, tuple) else (value,)


def joined(new: Sequence[Any], like: Tensor | Parts) -> Any:
    """The inverse of `parts`."""
    if not isinstance(like, tuple):
        return new[0]
    return type(like)(*new) if hasattr(like, "_make") else type(like)(new)


def each(given: Any, convert: Callable[[Any], Any], kind: type = Tensor) -> Any:
    """With every tensor converted, also in tuples, lists and dicts. Those are copied."""
    if isinstance(given, kind):
        return convert(given)
    if type(given) is dict:
        return {key: each(value, convert, kind) for key, value in given.items()}
    if type(given) is list:
        return [each(value, convert, kind) for value in given]
    if type(given) is tuple or (isinstance(given, tuple) and hasattr(given, "_make")):
        return joined([each(value, convert, kind) for value in given], given)
    return given


def tensors_in(given: Any) -> list[Tensor]:
    found: list[Tensor] = []
    each(given, found.append)
    return found


def as_arrays(given: Any) -> Any:
    """For arguments that every call shares. They are copies."""
    return each(given, lambda tensor: _array(tensor.detach().clone()))


def sample(tensor: Tensor, count: int) -> Tensor:
    """About `count` of its elements. The stride shares no factor with an axis, to cover each."""
    stride = max(1, tensor.numel() // count)
    while math.gcd(stride, tensor.numel()) > 1:
        stride += 1
    return tensor.reshape(-1)[::stride]


def widened(tensor: Tensor) -> Tensor:
    """At least float32, if it holds real numbers."""
    return tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor


def _array(tensor: Tensor) -> np.ndarray:
    return widened(tensor).cpu().numpy()


@contextlib.contextmanager
def _conditions_of(task: Task) -> Iterator[None]:
    if any(task.random_state):
        task.random_state.restore()
    with contextlib.ExitStack() as conditions:
        if torch.is_grad_enabled():
            conditions.enter_context(torch.no_grad())
        if task.default_device is not None:
            conditions.enter_context(task.default_device)
        for autocast in task.autocasts:
            if autocast != Autocast.now(autocast.device_type):
                conditions.enter_context(autocast.applied())
        yield


def _tensor(result: Any) -> Tensor:
    try:
        return result if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "fun must return a loss or an output as a tensor, an array or a tuple of them, but "
            f"gave {result!r:.80}"
        ) from error


@dataclasses.dataclass(frozen=True)
class Call:
    """One call of `fun`, kept so that particles can repeat it with other inputs."""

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
        if np.array_equal(expected, found):
            return self, noise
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


def is_recomputing() -> bool:
    return private.backward_pass() >= 0


@dataclasses.dataclass
class _Draws:
    input: Tensor  # a sample
    start: RandomState
    replayed_in: tuple[int, int] = (-1, 0)  # a backward pass, and its node


class History:
    """Gives `fun` the same random numbers when activation checkpointing runs a call again.

    Torch restores its own generators for that, but not NumPy's or Python's, nor a loss's seed.
    """

    def __init__(self) -> None:
        self._calls = collections.deque[_Draws](maxlen=_KEPT)

    def exact(
        self, function: Function, task: Task, seed: int | None = None
    ) -> tuple[Tensor | Parts, RandomState]:
        """What `fun` gives, and where the generators that it drew from stood before."""
        input = parts(task.input)[0].detach()
        earlier = self._earlier(input) if self._calls and is_recomputing() else None
        with started_from(earlier if is_recomputing() else seed, input.device) as start:
            result = function.exact(task)
            drawn = start.differing(RandomState.now(input.device))
        unrestored = RandomState(drawn.of_python, drawn.of_numpy)
        if not is_recomputing():
            if any(kept := unrestored if seed is None else drawn):
                self._calls.append(_Draws(sample(input, _SAMPLED).clone(), kept))
        elif any(unrestored) and not earlier:
            raise RuntimeError(_CANNOT_REPLAY)
        return result, drawn

    def _earlier(self, input: Tensor) -> RandomState | None:
        """The latest call with this input that this backward pass has not yet replayed."""
        input, now = sample(input, _SAMPLED), (private.backward_pass(), private.backward_node())
        replayed = None
        for call in reversed(self._calls):
            if not _are_close(call.input, input):
                continue
            if call.replayed_in[0] != now[0]:
                if replayed and replayed.replayed_in == now:  # in one segment, so in another order
                    raise RuntimeError(_CANNOT_REPLAY)
                call.replayed_in = now
                return call.start
            replayed = call
        return replayed.start if replayed else None


def _are_close(a: Tensor, b: Tensor) -> bool:
    """A GPU may round a recomputed input differently."""
    is_alike = (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
    return is_alike and torch.allclose(a, b, 1e-3, 0, equal_nan=True)
