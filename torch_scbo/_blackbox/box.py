"""What `BlackBox` and `BlackBoxLoss` share: their options, their state and their warnings."""

import contextlib
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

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
        self._num_particles = checks.particle_count(num_particles, at_least=4)
        if batch_dims is not None:
            batch_dims = checks.integer("batch_dims", batch_dims, at_least=0)
        self._batch_dims = batch_dims
        catch = checks.exception_types("catch", catch)
        self._function = Function(fun, numpy, catch, gives_parts=not self._is_loss)
        self._workers = Workers(self._function, workers)
        spread = self._spread_rules()
        if init_spread is not None:
            size = checks.number("init_spread", init_spread, positive=True)
            spread = self._spread_rules(size, silence=0.0)
        self._first = state.numbers(State(seeds.derive(seeds.resolve(seed)), spread=spread))
        for name, value in self._first.items():
            self.register_buffer(name, torch.tensor(value))
        if isinstance(fun, nn.Module):  # so that casts, moves and `eval()` reach it
            self.fun = fun
        # The replicas of `DataParallel` share these with the original.
        self._notes: dict[str, float] = {}  # for warnings
        self._observers: OrderedDict[int, Observer] = OrderedDict()

    @property
    def spread(self) -> Tensor:
        """Today's standard deviation of the shifts."""
        return torch.tensor(self._state().spread.size, device=self.get_buffer("adapted").device)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_observers": OrderedDict()}

    def _observe(self, observer: Observer) -> RemovableHandle:
        handle = RemovableHandle(self._observers)
        self._observers[handle.id] = observer
        return handle

    def _own_function(self) -> Function:
        """A replica has its own copy of a module."""
        fun = self._modules.get("fun")
        return self._function if fun is None else dataclasses.replace(self._function, fun=fun)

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
        if found.survey is None:  # nothing else has changed
            self.get_buffer("calls").add_(1)
        else:
            self._keep(found.state)
        for observe in self._observers.values():
            observe(found, 1 + sum(call.tally))
        return found.gradients

    def _warn_once(self, concern: str) -> None:
        if concern not in self._notes:
            warn(f"SCBO: {'BlackBoxLoss' if self._is_loss else 'BlackBox'} {concern}")
            self._notes[concern] = True

    def _state(self) -> State:
        """Buffers that hold none, as after `to_empty`, stand for the first."""
        held = state.read(self._buffers, self._spread_rules)
        return held or state.of(self._first, self._spread_rules)

    def _keep(self, new: State) -> None:
        for name, value in state.numbers(new).items():
            buffer, value = getattr(self, name), torch.tensor(value, device="cpu")
            if buffer.is_meta or buffer.is_inference():
                setattr(self, name, value if buffer.is_meta else value.to(buffer.device))
            else:
                buffer.copy_(value)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if not (self.get_buffer("adapted").is_meta or state.read(self._buffers, Spread)):
            self._keep(self._state())
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *args: Any) -> None:
        state.check(saved, prefix, type(self).__name__)
        super()._load_from_state_dict(saved, prefix, *args)
