"""One ordinary call of a closure, watched closely to learn what it does."""

import contextlib
import gc
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common import private
from .._common.caller import line
from .._common.modes import FunctionMode
from .._particles.layout import overlap
from . import gradients
from .closure import EAGER, SUBSTITUTES, Failed, Replay, needs_substitute
from .vectorised import written

# Their schemas do not say that they update the running statistics.
_BATCH_NORMS = {"aten::native_batch_norm", "aten::cudnn_batch_norm", "aten::miopen_batch_norm"}
# Under `inference_mode` these arrive whole, and not as the above.
_HIDDEN_BATCH_NORMS = {"aten::batch_norm", "aten::_batch_norm_impl_index", "aten::instance_norm"}
_NORMS = {torch.nn.functional.batch_norm, torch.nn.functional.instance_norm}


class Probe:
    """Calls `replay` once, and adds the tensors that it writes in place to `replay.buffers`.

    One that is not `deep` costs less. It sees torch's functions but not the operators below them,
    and takes every tensor that is written for a buffer.
    """

    def __init__(
        self, replay: Replay, params: Sequence[Tensor], mode: TorchFunctionMode | None, deep: bool
    ) -> None:
        self.needs_substitutes = self.uses_ddp = self.uses_half_precision = self.writes = False
        self.hides_calls = False  # whether compiled code reads what the parameters gave
        self._deep = deep and private.SEES_OPERATORS
        self.activation_bytes = 0  # of the largest tensor computed from the parameters
        self.obstacle: str | None = None  # why vectorising would go wrong without raising
        self._replay = replay
        self._params: dict[object, list[Tensor]] = {}
        for p in params:
            self._params.setdefault(p.untyped_storage(), []).append(p)
        self._made: weakref.WeakSet[Any] = weakref.WeakSet()  # storages of this call
        # Those that depend on the parameters, and where each was computed.
        self._derived: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
        # Tensors laid over a bare storage, which is how a deep copy or a pickle gets its values.
        self._raw: set[Tensor] = set()
        self._in_python_call = self._skipped_backward = False

        replay.generators.borrow()
        replay.generators.rewind()
        untouched = replay.generators.fingerprint()
        operators = _Operators(self) if self._deep else contextlib.nullcontext()
        try:
            with EAGER, _Functions(self), operators:
                loss, self.failed = replay(mode), False
        except Failed:
            loss, self.failed = params[0].new_full((), math.nan), True
        self._raw.clear()
        self.loss = loss.clone()
        self.is_random = replay.generators.fingerprint() != untouched

    def kept(self) -> str | None:
        """Where a tensor was computed from the parameters that something still holds."""
        if self._derived:
            torch.clear_autocast_cache()
            gc.collect()
        return next(iter(self._derived.values()), None)

    def function(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.needs_substitutes |= needs_substitute(func, args, kwargs)
        self.uses_ddp |= private.active_ddp_module() is not None
        for tensor in _tensors(_written_by_function(func, args, kwargs)):
            self.writes = True
            if not self._deep:
                self._note_write(tensor)
        self._skipped_backward |= func in (Tensor.backward, torch.autograd.backward)
        if self._skipped_backward and func == Tensor.grad.__get__:  # type: ignore[union-attr]
            gradients.check_unused(func(*args))
        outer, self._in_python_call = self._in_python_call, True
        try:
            return SUBSTITUTES.get(func, func)(*args, **kwargs)
        except RuntimeError as error:
            if func is not torch.autograd.grad or torch.is_grad_enabled():
                raise
            raise RuntimeError(
                "SCBO runs the closure without gradients, but it calls torch.autograd.grad; "
                "put its body in `with torch.enable_grad():`"
            ) from error
        finally:
            self._in_python_call = outer

    def operator(self, op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name = private.schema(op).name
        if name in _HIDDEN_BATCH_NORMS:
            with _Operators(self):
                return op.decompose(*args, **kwargs)
        if name == "aten::set_" and isinstance(args[1], torch.UntypedStorage | torch.TypedStorage):
            self._raw.add(args[0])
        inputs = list(_tensors([*args, *kwargs.values()]))
        reads_params = any(map(self._is_parameter, inputs))
        if reads_params and not self._in_python_call:
            self.obstacle = (
                f"it reads the parameters from TorchScript or other compiled code{line()}"
            )
        for tensor in _tensors(_written_by_operator(op, args, kwargs)):
            self._note_write(tensor)
        result = op(*args, **kwargs)

        sources = [t.untyped_storage() for t in inputs]
        derived = reads_params or any(source in self._derived for source in sources)
        self.hides_calls |= derived and not self._in_python_call
        for tensor in _tensors([result]):
            storage = tensor.untyped_storage()
            if op is torch.ops.aten.lift_fresh.default or not any(storage is s for s in sources):
                self._made.add(storage)
            if derived and storage in self._made:
                self._derived[storage] = line()
                self.uses_half_precision |= tensor.dtype in (torch.float16, torch.bfloat16)
            if derived and (storage in self._made or private.schema(op).is_mutable):
                self.activation_bytes = max(self.activation_bytes, storage.nbytes())
        return result

    def _is_parameter(self, tensor: Tensor) -> bool:
        return any(overlap(tensor, p) for p in self._params.get(tensor.untyped_storage(), ()))

    def _note_write(self, tensor: Tensor) -> None:
        if tensor in self._raw and not self._is_parameter(tensor):
            self._made.add(tensor.untyped_storage())
        if tensor.untyped_storage() in self._made:
            return
        if self._is_parameter(tensor):
            self.obstacle = f"it changes a parameter in place{line()}"
        elif not any(
            known is tensor or _same_elements(tensor, known) for known in self._replay.buffers
        ):
            # Newest first, so that overlapping views are restored in reverse order of writing.
            self._replay.buffers = {tensor: tensor.clone(), **self._replay.buffers}


class _Functions(FunctionMode):
    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return self.probe.function(func, args, kwargs)


class _Operators(private.DispatchMode):
    """Sees below Python, and so inside TorchScript."""

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        with private.no_function_modes():
            return self.probe.operator(func, args, kwargs or {})


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _tensors(value)
        elif isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested:
            yield value


def _written_by_function(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Sequence[Any]:
    if func in _NORMS:
        return [*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")]
    return [written(func, args, kwargs)]


def _written_by_operator(op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Sequence[Any]:
    schema = private.schema(op)
    if schema.name in _BATCH_NORMS:
        return args[3:5] if args[5] else ()
    if not schema.is_mutable or (torch.Tag.inplace_view in op.tags and "resize" not in schema.name):
        return ()
    return [
        args[i] if i < len(args) else kwargs.get(argument.name)
        for i, argument in enumerate(schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def _same_elements(a: Tensor, b: Tensor) -> bool:
    def place(t: Tensor) -> tuple[object, ...]:
        return t.untyped_storage(), t.storage_offset(), t.shape, t.stride()

    return place(a) == place(b)
