"""What `BlackBox` and `BlackBoxLoss` share: their options, their state and their warnings."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._checkpoint import migrations
from .._common import checks, private, seeds
from .._common.checks import WarnOnce
from .._common.host import all_to_host, full_precision
from .._common.modes import within
from .._common.seeds import RandomState
from .._common.workers import Workers
from .._particles.team import world_rank
from . import state
from .call import Call, Function, History, Parts, Task, digest, each, parts, sample, tensors_in
from .estimator import Estimate, Estimator, Survey
from .spread import LONG_SILENCE, Spread
from .state import BoxState
from .symmetry import SURE
from .units import InTurn, Upstream, Watch

Observer = Callable[[Estimate, int], None]  # also gets the calls of `fun` that the estimate took
# Each of these messages follows the name of the class.
_UNTRACEABLE = (
    "can be exported or traced only for inference, and only if fun is written in torch, since the "
    "graph holds fun without its particles. Call eval() on it first."
)
_LEAVE_OUTSIDE = (
    "To train them, wrap only the step that has no gradient in a BlackBox. For a codebook, that is "
    "the step from distances to a one-hot choice, which you then multiply by the codebook. "
)
_OTHER_ARGUMENT = (
    f"gives a gradient to its first argument alone, but others want one. {_LEAVE_OUTSIDE}"
    "Or else pass them in a tuple as the first argument, or detach them."
)
_TRAINABLE = (
    f"gives no gradient to the trainable tensors that fun uses. {_LEAVE_OUTSIDE}"
    "Or else freeze them with requires_grad_(False)."
)
_FLAT = (
    "has long given no gradient, since fun was flat or failed for every particle, at every "
    "spread. Check that fun depends on its first argument."
)
_NOISY = (
    "finds that fun gives other losses for the same output, and that noise drowns the gradient. "
    "Draw from a global generator, or pass the noise to fun."
)
_LOOPED = (
    "calls fun for each sample and particle in turn, since shifting some samples changed the "
    "others' losses. If they are in truth independent, pass batch_dims=1; batch_dims=0 silences "
    "this."
)
_TOO_WIDE = (
    "gives a very noisy gradient, since {} elements of its input act together, and it must shift "
    "them at random. Put a BlackBox on just the step that has no gradient, such as the argmax of a "
    "metric. Expand what the samples share, and compute statistics of the whole input outside fun. "
    "If the coupling is faint, pass batch_dims; otherwise raise num_particles."
)
_TWO_SCALES = (
    "is given outputs of very different sizes by turns, and one spread cannot suit them all. Make "
    "a criterion for each output."
)
TRANSFORMED = (
    "has no derivative under vmap, torch.func or forward mode. Call it on the whole batch, and "
    "differentiate with backward() or torch.autograd.grad."
)
SECOND_ORDER = (
    "has no second derivative. Keep it out of a gradient penalty, or detach the first derivative."
)


def eagerly(function: Callable[..., Any], *args: Any) -> Any:
    """Call it outside `torch.compile` and any `smoothing` block."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(eagerly)(function, *args)
    return within(None, function)(*args)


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
        self._history, self._warn_once = History(), WarnOnce()
        self._notes: dict[str, float] = {}  # for warnings
        self._observers: OrderedDict[int, Observer] = OrderedDict()

    @property
    def spread(self) -> Tensor:
        """The current standard deviation of the shifts."""
        return torch.tensor(self._state().spread.size, device=self.get_buffer("adapted").device)

    def extra_repr(self) -> str:
        now = self._state()
        if not now.calls:
            return "no gradient estimated yet"
        shifts = "along the upstream gradient" if now.symmetry >= SURE else "random"
        return f"independent axes: {now.axes}, shifts: {shifts}, spread: {now.spread.size:.3g}"

    def __getstate__(self) -> dict[str, Any]:
        unsaved = ("_history", "_notes", "_observers", "_warn_once")
        held = {
            name: value for name, value in super().__getstate__().items() if name not in unsaved
        }
        return held | {"_workers": self._workers.option}

    def __setstate__(self, held: dict[str, Any]) -> None:
        super().__setstate__(migrations.pickled_box(held))
        self._start(vars(self).pop("_workers"))
        if self.get_buffer("format").dtype != torch.float32:
            self._keep(self._state())

    def _observe(self, observer: Observer) -> RemovableHandle:
        handle = RemovableHandle(self._observers)
        self._observers[handle.id] = observer
        return handle

    @property
    def _function(self) -> Function:
        return Function(self.fun, self._numpy, self._catch, gives_parts=not self._is_loss)

    def forward(self, input: Tensor | Parts, /, *args: Any, **kwargs: Any) -> Any:
        task, is_compiling = Task(input, args, kwargs), torch.compiler.is_compiling()
        is_proxy = any(isinstance(part, torch.fx.Proxy) for part in parts(input))
        if private.is_exporting() or torch.jit.is_tracing() or is_proxy:
            if self._numpy or (self.training and torch.is_grad_enabled()):
                raise RuntimeError(f"{self._name} {_UNTRACEABLE}")
            return self._traced(task)
        if is_compiling and not (self._numpy or self.training or torch.is_grad_enabled()):
            return self._traced(task)
        return eagerly(self._called, task)

    def _traced(self, task: Task) -> Any:
        """`fun` alone, for a graph that will run without the box."""
        return self.fun(each(task.input, torch.clone), *task.args, **task.kwargs)

    def _called(self, task: Task) -> Any:
        self._check(inputs := parts(task.input))
        if is_transformed():
            message = f"{self._name} {TRANSFORMED}"
            try:
                result = self._finished(self._function.exact(task), inputs)
            except RuntimeError as error:
                raise RuntimeError(f"{message} Calling fun there failed: {error}") from error
            return each(result, lambda part: without_derivative(part, inputs, message))
        if private.vmap_level():  # as when `SCBO` scores its particles
            return self._finished(self._function.exact(task), inputs)
        if torch.is_grad_enabled() and any(part.requires_grad for part in inputs):
            return self._differentiable(task)
        return self._finished(self._exact(task)[0], inputs)

    def _check(self, inputs: Parts) -> None:
        raise NotImplementedError

    def _finished(self, result: Tensor | Parts, inputs: Parts) -> Any:
        """What the box returns, from what `fun` did."""
        raise NotImplementedError

    def _differentiable(self, task: Task) -> Any:
        raise NotImplementedError

    def _exact(self, task: Task, seed: int | None = None) -> tuple[Tensor | Parts, RandomState]:
        """Also warns of whatever wants a gradient and will get none."""
        if torch.is_grad_enabled() and any(t.requires_grad for t in tensors_in(task[1:3])):
            self._warn(_OTHER_ARGUMENT)
        elif torch.is_grad_enabled() and "watched" not in self._notes:
            with Watch() as watch:
                found = self._history.exact(self._function, task, seed)
            self._notes["watched"] = True
            if watch.reads_trainable:
                self._warn(_TRAINABLE)
            return found
        return self._history.exact(self._function, task, seed)

    def _read(
        self, data: Sequence[Tensor], others: Sequence[Tensor] = ()
    ) -> tuple[BoxState, int, list[np.ndarray]]:
        """The state, the seed of this call's random numbers, and the `others`, in one read.

        Shifts that two boxes shared would bias the chain rule. Copies of a box have equal states,
        so the seed also depends on the call's `data`. It ignores rounding and a `GradScaler`.
        """
        numbers = self._numbers()
        samples = torch.cat([sample(part, 16) for part in data])
        values, key, *rest = all_to_host([numbers, samples, *others])
        now = self._decoded(values.tolist()) or self._first_state
        mantissas = np.frexp(key)[0].round(2).tolist()
        return now, seeds.derive(now.calls, world_rank(), repr([now.seed, mantissas])), rest

    def _gradients(
        self, call: Call, shifted: Sequence[int], upstream: Upstream, before: BoxState, seed: int
    ) -> list[Tensor]:
        """Of the inputs at the places `shifted`. It changes nothing unless it succeeds."""
        options = self._num_particles, self._batch_dims, self._is_loss
        with full_precision(call.inputs[0].device):  # each call of `fun` brings its own autocast
            found = Estimator(call, shifted, upstream, before, seed, *options).estimate()
        if found.survey is not None:
            self._advise(found.survey, found.state)
        self._keep(found.state, state.BUFFERS if found.survey else ["calls"])
        for observe in self._observers.values():
            observe(found, 1 + sum(call.tally))
        return found.gradients

    def _advise(self, survey: Survey, now: BoxState) -> None:
        """Warn of whatever would train poorly."""
        units, scales, seen = survey.frame.units, survey.frame.scales, survey.evidence
        is_late, call = now.calls > LONG_SILENCE, units.call
        if now.spread.silence >= LONG_SILENCE or (is_late and seen.failing == 1):
            self._warn(_FLAT)
        is_drowned = self._is_loss and now.calls == 1 and seen.noise > 0.5
        if is_drowned and not call.repeated(here=True).gives(digest(call.results)):
            self._warn(_NOISY)
        # One value that all samples share may well pass through 0.
        if self._is_loss and seen.weight == 1 and scales.varies:
            if is_late and 0 < scales.magnitude < self._notes.get("magnitude", 0) / 10:
                self._warn(_TWO_SCALES)
            self._notes["magnitude"] = scales.magnitude
        if self._batch_dims is not None:
            return
        if isinstance(units, InTurn) and units.is_looped and 0 not in now.axes:
            self._warn(_LOOPED)
        is_decided = survey.along is None or (now.calls > 3 * LONG_SILENCE and now.symmetry < SURE)
        if is_decided and units.width > 10 * self._num_particles * units.count**0.5:
            self._warn(_TOO_WIDE.format(units.width))

    @property
    def _name(self) -> str:
        return "BlackBoxLoss" if self._is_loss else "BlackBox"

    def _warn(self, advice: str) -> None:
        self._warn_once(f"SCBO: {self._name} {advice}")

    @property
    def _first_state(self) -> BoxState:
        rules, size = self._spread_rules, self._init_spread
        spread = rules() if size is None else rules(size, silence=0)
        return BoxState(float(self._seed), spread=spread)

    def _numbers(self) -> Tensor:
        """The buffers in a row. On the meta device they stand for the first state."""
        buffers: list[Any] = [self._buffers[name] for name in state.BUFFERS]
        if buffers[0].is_meta:
            buffers = [*state.encoded(self._first_state).values()]
        return torch.hstack(buffers)

    def _state(self) -> BoxState:
        return self._decoded(self._numbers().tolist()) or self._first_state

    def _decoded(self, numbers: list[float]) -> BoxState | None:
        return state.decoded(migrations.box_numbers(numbers), self._spread_rules)

    def _keep(self, new: BoxState, names: Sequence[str] = state.BUFFERS) -> None:
        for name, value in state.encoded(new, names).items():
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
        """Torch itself reports keys that are missing."""
        keys = migrations.box_keys(saved, prefix, self.fun)
        if (version := saved.get(keys[0])) is not None and not version.is_meta:
            checks.checkpoint_format(round(float(version)), state.FORMAT, self._name)
            if saved.keys() >= {*keys}:
                numbers = [number for key in keys for number in saved.pop(key).flatten().tolist()]
                if (found := self._decoded(numbers)) is None:
                    raise ValueError(f"the checkpoint of {self._name} is damaged")
                saved |= {prefix + k: v.to(version.device) for k, v in state.encoded(found).items()}
        super()._load_from_state_dict(saved, prefix, *args)


def is_transformed() -> bool:
    """Whether forward mode or a transform of `torch.func` may want a derivative."""
    return private.is_forward_mode() or (torch.is_grad_enabled() and bool(private.vmap_level()))


def without_derivative(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`value`, made to raise if it is differentiated by any of the `sources`."""
    return _Undifferentiable.apply(message, value, *sources)


class _Undifferentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *derivatives: Any) -> NoReturn:
        raise RuntimeError(ctx.message)

    jvp = backward
