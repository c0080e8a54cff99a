"""What training frameworks expect of an optimizer, read from their frames with no import."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ._closures.replay import Closure
from ._common.checks import frames, package, warn

_SCALER_ADVICE = (
    "A GradScaler hands an optimizer scaled gradients and no closure, and SCBO has no gradients to "
    'scale. Use bf16 ("bf16-mixed" in Lightning), or torch.autocast with no scaler'
)
_LIGHTNING = ("lightning", "pytorch_lightning")


class SkipBatch(BaseException):
    """Ends a step early, with nothing changed. It is no error, so no `catch` takes it."""


def adapted(closure: Callable[[], Any]) -> Closure:
    """A trainer's own closure logs as well, and its log should show the model, not a particle."""
    if not any(name in sys.modules for name in (*_LIGHTNING, "skorch")):
        return Closure(closure)
    trainer = next(_held(_LIGHTNING, "trainer"), None)
    if trainer is None:
        return Closure(closure, reports_first=any(package(f) == "skorch" for f in frames()))
    module = trainer.lightning_module

    def reporting() -> Any:
        if (result := closure()) is None and module.automatic_optimization:
            raise SkipBatch
        return result

    def quiet() -> Any:
        with _muted(module):
            result = closure()
        return reporting() if result is None else result

    return Closure(quiet, reporting=reporting)


@contextlib.contextmanager
def _muted(module: Any) -> Iterator[None]:
    own = vars(module).pop("log", None)
    module.log = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del module.log
        if own is not None:
            module.log = own


def missing_closure(given: object) -> TypeError:
    if any(isinstance(f.f_locals.get("self"), torch.amp.GradScaler) for f in frames()):
        return TypeError(_SCALER_ADVICE)
    return TypeError(
        "SCBO.step needs a closure, a function that computes and returns the loss, as in "
        f"optimizer.step(lambda: loss_fn(model(x), y)); got {type(given).__name__}"
    )


def warn_of_scaler() -> None:
    """accelerate's scaler fails before it reaches `step`, and blames missing gradients."""
    if any(scaler.is_enabled() for scaler in _held(("accelerate",), "scaler")):
        warn(f"{_SCALER_ADVICE}.")


def warn_of_accumulation() -> None:
    """Accumulation calls `step` on one batch in several, and the others leave only gradients."""
    counts = [trainer.accumulate_grad_batches for trainer in _held(_LIGHTNING, "trainer")]
    counts += [state.num_steps for state in _held(("accelerate",), "gradient_state")]
    settings = _held(("transformers",), "args")
    counts += [getattr(args, "gradient_accumulation_steps", 1) for args in settings]
    if (count := max(counts, default=1)) > 1:
        warn(
            f"SCBO has no gradients to accumulate, so it sees only one batch in {count}. Turn "
            f"gradient accumulation off and make the batch {count} times as large; SCBO stores no "
            "activations, and chunk_size limits its memory."
        )


def _held(packages: tuple[str, ...], attribute: str) -> Iterator[Any]:
    """That attribute of each object of those packages whose method is running."""
    for frame in frames():
        if package(frame) in packages:
            held = getattr(frame.f_locals.get("self"), "__dict__", {}).get(attribute)
            if held is not None:
                yield held
