"""What `BlackBox` and `BlackBoxLoss` share: their options, their state and their warnings."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._common import checks, seeds
from .._common.caller import warn
from .._common.workers import Workers
from .._evaluation.nesting import leaves
from . import concerns, state
from .call import Call
from .estimator import Estimate, Estimator
from .function import Function, Task, parts
from .spread import Spread
from .state import State
from .units import unit_count
from .watch import Watch

Observer = Callable[[Estimate, int], None]  # also gets the calls of `fun` that the estimate took


class Box(nn.Module):
    _is_loss: ClassVar[bool] = False
    _spread_rules: ClassVar[type[Spread]] = Spread

    def __init__(
        self,
        fun: Callable[..., Any],
        num_particles: int,
        numpy: bool,
        batch_dims: int | None,
        init_spread: float | None,
        catch: Any,
        workers: int | Callable[..., Any],
        seed: int | None,
    ) -> None:
        super().__init__()
        if not callable(fun):
            raise TypeError(f"fun must be a function of a tensor, got {fun!r}")
        self.fun = fun  # a module is registered, so that casts, moves and `eval()` reach it
        self._numpy, self._catch = numpy, checks.exception_types("catch", catch)
        self._num_particles = checks.particle_count(num_particles, at_least=4)
        if batch_dims is not None:
            batch_dims = checks.integer("batch_dims", batch_dims, at_least=0)
        self._batch_dims = batch_dims
        if init_spread is not None:
            init_spread = checks.number("init_spread", init_spread, positive=True)
        self._init_spread, self._seed = init_spread, seeds.derive(seeds.resolve(seed))
        for name, value in state.encoded(self._first_state).items():
            self.register_buffer(name, value.to(torch.get_default_device()))
        self._start(workers)

    def _start(self, workers: int | Callable[..., Any]) -> None:
        """Set up what is not saved. The replicas of `DataParallel` share it with the original."""
        self._workers = Workers(self._function, workers)
        self._notes: dict[str, float] = {}  # for warnings
        self._observers: OrderedDict[int, Observer] = OrderedDict()

    @property
    def spread(self) -> Tensor:
        """The current standard deviation of the shifts."""
        return torch.tensor(self._state().spread.size, device=self.get_buffer("adapted").device)

    def __getstate__(self) -> dict[str, Any]:
        unsaved = ("_notes", "_observers")
        held = {
            name: value for name, value in super().__getstate__().items() if name not in unsaved
        }
        return held | {"_workers": self._workers.option}

    def __setstate__(self, held: dict[str, Any]) -> None:
        super().__setstate__(state.upgraded_pickle(held, self._spread_rules))
        self._start(vars(self).pop("_workers"))

    def _observe(self, observer: Observer) -> RemovableHandle:
        handle = RemovableHandle(self._observers)
        self._observers[handle.id] = observer
        return handle

    @property
    def _function(self) -> Function:
        return Function(self.fun, self._numpy, self._catch, gives_parts=not self._is_loss)

    @contextlib.contextmanager
    def _watching(self, task: Task) -> Iterator[None]:
        """Around an exact call. Warns of whatever wants a gradient and will get none."""
        if not torch.is_grad_enabled():
            yield
        elif any(t.requires_grad for t in leaves([*task.args, *task.kwargs.values()])):
            self._warn_once(concerns.OTHER_ARGUMENT)
            yield
        elif "watched" in self._notes:
            yield
        else:
            with Watch() as watch:
                yield
            self._notes["watched"] = True
            if watch.reads_trainable:
                self._warn_once(concerns.TRAINABLE)

    def _gradients(
        self, call: Call, shifted: Sequence[int], upstream: Mapping[int, Tensor]
    ) -> list[Tensor]:
        """Of the inputs at the places `shifted`. It changes nothing unless it succeeds."""
        inputs = [call.inputs[place] for place in shifted]
        outputs = [parts(call.result)[place] for place in upstream]
        if self._batch_dims is not None and unit_count(inputs, outputs, self._batch_dims) is None:
            shapes = ([tuple(part.shape) for part in side] for side in (inputs, outputs))
            raise ValueError(
                f"batch_dims={self._batch_dims} needs so many leading axes that the input and the "
                "result of fun have in common, but their shapes are {} and {}".format(*shapes)
            )
        before, options = self._state(), (self._num_particles, self._batch_dims, self._is_loss)
        found = Estimator(call, shifted, upstream, before, *options).estimate()
        for concern in concerns.of(found, before, self._batch_dims, self._is_loss, self._notes):
            self._warn_once(concern)
        self._keep(found.state)
        for observe in self._observers.values():
            observe(found, 1 + sum(call.tally))
        return found.gradients

    def _warn_once(self, concern: str) -> None:
        if concern not in self._notes:
            warn(f"SCBO: {'BlackBoxLoss' if self._is_loss else 'BlackBox'} {concern}")
            self._notes[concern] = True

    @property
    def _first_state(self) -> State:
        rules, size = self._spread_rules, self._init_spread
        return State(float(self._seed), spread=rules() if size is None else rules(size, silence=0))

    def _state(self) -> State:
        buffers = [self.get_buffer(name) for name in state.BUFFERS]
        numbers = torch.cat([buffer.flatten() for buffer in buffers])
        if numbers.is_meta:
            return self._first_state
        return state.decoded(numbers.tolist(), self._spread_rules) or self._first_state

    def _keep(self, new: State) -> None:
        for name, value in state.encoded(new).items():
            buffer = getattr(self, name)
            if buffer.is_meta or buffer.is_inference() or buffer.dtype != value.dtype:
                setattr(self, name, value if buffer.is_meta else value.to(buffer.device))
            else:
                buffer.copy_(value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The state follows the model to a device, but no cast rounds it."""
        before = self._state()
        super()._apply(fn, recurse)
        if not self.get_buffer("adapted").is_meta:
            self._keep(before)
        return self

    def _save_to_state_dict(self, saved: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """A box that is used twice is saved as a copy, since safetensors refuses shared memory."""
        if keep_vars or (own := self.get_buffer("adapted")).is_meta:
            return super()._save_to_state_dict(saved, prefix, keep_vars)
        if self._state() == self._first_state:  # the buffers may never have been filled
            self._keep(self._first_state)
        earlier = (value for key, value in saved.items() if key.endswith("adapted"))
        is_repeated = any(value.untyped_storage() is own.untyped_storage() for value in earlier)
        super()._save_to_state_dict(saved, prefix, keep_vars)
        for name in state.BUFFERS if is_repeated else ():
            saved[prefix + name] = saved[prefix + name].clone()

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "columns" in saved and isinstance(self.fun, nn.Module):  # format 1 left it out
            saved.update(self.fun.state_dict(prefix=prefix + "fun.") | saved)
        state.upgrade(saved, prefix, self._spread_rules, type(self).__name__)
        super()._load_from_state_dict(saved, prefix, *args)
