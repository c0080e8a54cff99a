"""A loss with no gradient, as an ordinary criterion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._common import checks, seeds
from .._common.caller import warn
from .._common.generators import Generators
from .._common.host import full_precision, has_values
from .._common.workers import Workers
from .._smoothing.scope import unsmoothed
from .function import Function, Task, widened
from .scoring import Scoring
from .shifts import Shifts
from .spread import Spread

FORMAT = 1
_NUMBERS = ("size", "age", "responding", "change", "unpredicted", "saturation", "plateau")


class BlackBoxLoss(nn.Module):
    """The mean of `fun(output, *args, **kwargs)`, with a gradient that particles estimate.

    The particles shift the output alone, so the model runs once, and any optimizer can train it.

    Args:
        fun: maps a batch of outputs, samples first, to a loss for each sample or to one number.
        num_particles: the calls of `fun` beside the exact one; for one number, for each sample.
        numpy: give `fun` arrays in place of tensors.
        maximize: negate the value, so that an optimizer seeks the highest.
        init_spread: the first standard deviation of the shifts, by default 1. It adapts.
        catch: exception types that mark one particle as failed.
        workers: a number of processes, −1 for one a processor, or a function like `map`.
        seed: of the shifts and of `fun`'s random numbers. `None` draws one from torch's generator.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        num_particles: int = 20,
        *,
        numpy: bool = False,
        maximize: bool = False,
        init_spread: float | None = None,
        catch: Any = (),
        workers: int | Callable[..., Any] = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not callable(fun):
            raise TypeError(f"fun must be a function of the model's output, got {fun!r}")
        self._pairs = checks.integer("num_particles", num_particles, at_least=4) // 2 - 1
        self._function = Function(fun, numpy, checks.exception_types("catch", catch))
        self._workers = Workers(self._function, workers)
        self._maximize = maximize
        size = 1 if init_spread is None else init_spread
        self._spread = Spread(checks.number("init_spread", size, positive=True), torch.zeros(()))
        self._seed = seeds.derive(seeds.resolve(seed))
        # Not buffers, which `half()` would round and DDP would broadcast.
        self.register_state_dict_post_hook(_save)
        self.register_load_state_dict_pre_hook(_load)

    @property
    def spread(self) -> Tensor:
        """Today's standard deviation of the shifts."""
        return self._spread.current * (2 * self._spread.columns).exp().mean().sqrt()

    def forward(self, output: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._loss)(output, args, kwargs)
        return self._loss(output, args, kwargs)

    @unsmoothed
    def _loss(self, output: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        _check(output)
        sign, function = -1 if self._maximize else 1, self._function
        if not (torch.is_grad_enabled() and output.requires_grad):
            task = Task(widened(output.detach()), *function.arguments((args, kwargs)))
            with torch.no_grad():
                return sign * _mean(function.at_the_output(task), task.output)
        if any(isinstance(a, Tensor) and a.requires_grad for a in (*args, *kwargs.values())):
            warn(
                "SCBO: BlackBoxLoss gives a gradient to its first argument alone. Join the model's "
                "outputs into one tensor, or detach the others."
            )
        generators = Generators(seeds.derive(self._seed, "fun", self._spread.calls), output.device)
        generators.borrow()
        try:
            with torch.no_grad():
                scoring = self._scoring(widened(output.detach()), args, kwargs, generators)
                value = _mean(scoring.plain, scoring.task.output)
                gradient = self._gradient(scoring, sign)
        finally:
            generators.give_back()
        return _WithGradient.apply(output, sign * value, gradient)

    def _scoring(
        self, output: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any], generators: Generators
    ) -> Scoring:
        """Call `fun` at the output. If it draws random numbers, each particle will get the same."""
        function, seed = self._function, generators.seed
        generators.rewind()
        task, before = Task(output, *function.arguments((args, kwargs))), generators.state()
        plain = function.at_the_output(task)
        # Workers get tensors on the CPU, unless they must repeat what the device's generator gave.
        draws_there = not all(map(torch.equal, before[1:], generators.state()[1:]))
        on_host = self._workers.are_elsewhere and not draws_there
        if on_host:
            args, kwargs = function.arguments((task.args, task.kwargs), for_workers=True)
            task = Task(output, args, kwargs, seed)
        elif generators.were_used():
            task = task._replace(seed=seed)
        return Scoring(function, self._workers, task, plain, on_host)

    def _gradient(self, scoring: Scoring, sign: int) -> Tensor:
        output = scoring.task.output
        spread = self._spread.fitted(output)
        source = seeds.generator(output.device, self._seed, spread.calls)
        with full_precision(output.device):
            shifts = Shifts.draw(output, self._pairs, spread.current * spread.columns.exp(), source)
        changes = sign * scoring.changes(shifts)
        spread = spread.observed(changes)
        with full_precision(output.device):
            effects = shifts.effects(changes[:-1], spread.sharpness)
        self._spread = spread.adapted(changes[:-1], effects, output)
        if self._spread.is_flat and not spread.is_flat:
            warn(
                "SCBO: BlackBoxLoss has long given no gradient, since fun was flat or failed for "
                "every particle, at every spread. Check that fun depends on its first argument."
            )
        return effects.div_(shifts.steps).div_(len(output))


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.saved_tensors[0], None, None


def _check(output: Any) -> None:
    if not isinstance(output, Tensor) or output.is_complex():
        raise TypeError(
            f"BlackBoxLoss needs the model's output as one real tensor, got {type(output).__name__}"
            "; pick it out, as with output.logits, or join its parts with torch.cat"
        )
    if not output.ndim or not output.numel():
        raise ValueError(
            f"the output must have samples along its first axis, got shape {tuple(output.shape)}; "
            "for one sample, pass output[None]"
        )


def _mean(losses: Tensor, output: Tensor) -> Tensor:
    value = losses.mean()
    if has_values(value) and not value.isfinite():
        raise FloatingPointError(
            "fun is NaN or infinite at the output itself. Look for such values in the batch and "
            "the output, keep the output in fun's domain, or let fun return a large loss there"
        )
    return value.to(output.device, output.dtype if output.is_floating_point() else torch.float32)


def _save(loss: BlackBoxLoss, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    """Tensors alone, as safetensors needs."""
    numbers = [getattr(loss._spread, name) for name in _NUMBERS]
    saved = {
        "format": torch.tensor(FORMAT, device="cpu"),
        "seed": torch.tensor(loss._seed, device="cpu"),
        "calls": torch.tensor(loss._spread.calls, device="cpu"),
        "spread": torch.tensor(numbers, dtype=torch.float64, device="cpu"),
        "columns": loss._spread.columns.clone(),
    }
    state.update({prefix + name: value for name, value in saved.items()})


def _load(loss: BlackBoxLoss, state: dict[str, Any], prefix: str, *more: Any) -> None:
    names, missing = ("format", "seed", "calls", "spread", "columns"), more[2]
    saved = {name: state.pop(prefix + name) for name in names if prefix + name in state}
    if "format" in saved:
        checks.checkpoint_format(int(saved["format"]), FORMAT, "BlackBoxLoss")
    if absent := [prefix + name for name in names if name not in saved]:
        missing.extend(absent)
        return
    try:
        checks.finite_values("state", saved)
        numbers = dict(zip(_NUMBERS, saved["spread"].tolist(), strict=True))
        checks.number("its spread", numbers["size"], positive=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the checkpoint of BlackBoxLoss is damaged: {error}") from error
    loss._spread = Spread(columns=saved["columns"].clone(), calls=int(saved["calls"]), **numbers)
    loss._seed = int(saved["seed"])
