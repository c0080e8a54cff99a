"""One ordinary call of a closure, watched closely to learn what it does."""

import contextlib
import gc
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from .._common import host, private
from .._common.checks import frames, is_users, line, package, warn
from .._common.modes import FunctionMode
from .._particles.layout import Layout
from . import batching
from .batching import leaves
from .chunk import Particles, written
from .replay import Failed, Replay, modules_of
from .rules import EAGER, needs_substitute, substituted

# Their schemas do not say that they update the running statistics.
_BATCH_NORMS = {"aten::native_batch_norm", "aten::cudnn_batch_norm", "aten::miopen_batch_norm"}
# Under `inference_mode` these arrive whole, and not as the above.
_HIDDEN_BATCH_NORMS = {"aten::batch_norm", "aten::_batch_norm_impl_index", "aten::instance_norm"}
_NORMS = {torch.nn.functional.batch_norm, torch.nn.functional.instance_norm}


@dataclass
class Probe:
    """What one call showed."""

    loss: Tensor
    failed: bool = False
    obstacle: str | None = (
        None  # why particles with weights of their own would go wrong without raising
    )
    hides_calls: bool = False  # whether compiled code reads what the parameters gave
    has_transforms: bool = False  # of torch.func
    activation_bytes: int = 0  # of the largest tensor computed from the parameters
    # The storages of such tensors while they live, and where each was computed.
    derived: WeakKeyDictionary[Any, str] = field(default_factory=WeakKeyDictionary)
    read: WeakSet[Any] = field(default_factory=WeakSet)  # storages whose values were used

    def kept(self) -> str | None:
        """Where a tensor was computed from the parameters that something still holds."""
        torch.clear_autocast_cache()
        if self.derived:
            gc.collect()
        return next(iter(self.derived.values()), None)


def watch(
    replay: Replay, layout: Layout, mode: FunctionMode | None = None, deep: bool = False
) -> Probe:
    """Call `replay` once, and update its traits and its buffers.

    A call that is not `deep` costs less. It sees torch's functions but not the operators below
    them, and takes every tensor that is written for a buffer.
    """
    traits, generators = replay.traits, replay.generators
    locates, deep = deep, deep or traits.writes or traits.has_buffers or replay.is_audited
    if deep:
        new = {id(m): m for m in modules_of(replay.closure, layout) if id(m) not in traits.modules}
        traits.modules.update(new)
        replay.attributes.follow(new.values())
    probe = Probe(layout.params[0].new_full((), math.nan))
    watcher = _Watcher(probe, replay, layout, deep and private.SEES_OPERATORS, locates)
    generators.borrow()
    generators.rewind()
    try:
        with EAGER, watcher, _Operators(watcher) if watcher.deep else contextlib.nullcontext():
            loss = replay(mode)
        probe.loss = loss.clone()
    except Failed:
        probe.failed = True
    replay.watched = True
    traits.writes, traits.needs_substitutes = watcher.writes, watcher.needs_substitutes
    if watcher.deep:
        traits.eps, traits.floor = watcher.eps, watcher.floor
    traits.has_buffers |= deep and bool(replay.buffers)
    traits.is_random = traits.is_random or generators.were_used()
    if not traits.is_random:
        generators.give_back()
    return probe


def watch_any(replay: Replay, particles: Particles) -> Probe:
    """Of the first particle that does not fail, as only a whole call shows every buffer."""
    for index in range(particles.count):
        probe = watch(replay, particles.layout, particles.alone(index), deep=True)
        if not probe.failed:
            break
    return probe


def advise(error: Exception, replay: Replay, layout: Layout) -> None:
    """If the closure raised `error` but works for what the parameters hold, say what would help."""
    with contextlib.suppress(Exception):
        if error is replay.uncaught and not watch(replay, layout, deep=True).failed:
            error.add_note(
                "SCBO: the closure works for the model's own parameters, so a particle may "
                f"have left its domain. Pass catch=({type(error).__name__},) to give such "
                "particles no weight, or keep them inside with bounds."
            )


class _Watcher(FunctionMode):
    def __init__(
        self, probe: Probe, replay: Replay, layout: Layout, deep: bool, locates: bool
    ) -> None:
        super().__init__()
        self._probe, self._replay, self.deep = probe, replay, deep
        self._is_parameter = layout.memory_test()
        self._locates = locates  # finding a line costs as much as all else, and few callers ask
        self.needs_substitutes = self.writes = False
        self.eps, self.floor = host.FLOAT32_EPS, 0.0
        self._in_python_call = self._skipped_backward = False
        self._made: WeakSet[Any] = WeakSet()  # storages of this call
        # Tensors laid over a bare storage, which is how a deep copy or a pickle gets its values.
        self._raw: set[Tensor] = set()

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.needs_substitutes |= needs_substitute(func, args, kwargs)
        self._probe.has_transforms |= bool(batching.level())
        self._replay.traits.uses_ddp |= private.active_ddp_module() is not None
        for tensor in _tensors(_written_by_function(func, args, kwargs)):
            self.writes = True
            if not self.deep:
                self._note_write(tensor)
        self._skipped_backward |= func in (Tensor.backward, torch.autograd.backward)
        if self._skipped_backward and func == Tensor.grad.__get__:  # type: ignore[union-attr]
            _check_unused(func(*args))
        outer, self._in_python_call = self._in_python_call, True
        try:
            return substituted(func, args, kwargs)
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
        if name == "aten::copy_" and not self._in_python_call and _is_foreign_bytes(args[0]):
            self._raw.add(args[0])
        inputs = list(_tensors([*args, *kwargs.values()]))
        reads_params = any(map(self._is_parameter, inputs))
        if reads_params and not self._in_python_call:
            self._probe.obstacle = self._probe.obstacle or (
                f"it reads the parameters from TorchScript or other compiled code{line()}"
            )
        for tensor in _tensors(_written_by_operator(op, args, kwargs)):
            self._note_write(tensor)
        result = op(*args, **kwargs)

        sources = [t.untyped_storage() for t in inputs]
        if not name.endswith("_like") and not name.startswith("aten::new_"):
            self._probe.read.update(sources)
        derived = reads_params or any(source in self._probe.derived for source in sources)
        if derived and not self._in_python_call:
            self._probe.hides_calls = True
            self._replay.traits.has_compiled_code |= not op.is_view
        for tensor in _tensors([result]):
            storage = tensor.untyped_storage()
            if op is torch.ops.aten.lift_fresh.default or not any(storage is s for s in sources):
                self._made.add(storage)
            if derived and storage in self._made:
                self._probe.derived[storage] = line() if self._locates else ""
                self.eps = max(self.eps, host.eps_of_operator(name, tensor))
                self.floor = max(self.floor, host.floor_of_operator(name, inputs))
            if derived and (storage in self._made or private.schema(op).is_mutable):
                self._probe.activation_bytes = max(self._probe.activation_bytes, storage.nbytes())
        return result

    def _note_write(self, tensor: Tensor) -> None:
        if tensor in self._raw and not self._is_parameter(tensor):
            self._made.add(tensor.untyped_storage())
        if tensor.untyped_storage() in self._made:
            return
        if self._is_parameter(tensor):
            self._probe.obstacle = f"it changes a parameter in place{line()}"
        elif not any(
            known is tensor or _same_elements(tensor, known) for known in self._replay.buffers
        ):
            # Newest first, so that overlapping views are restored in reverse order of writing.
            self._replay.buffers = {tensor: tensor.clone(), **self._replay.buffers}


class _Operators(private.DispatchMode):
    """Sees below Python, and so inside TorchScript."""

    def __init__(self, watcher: _Watcher) -> None:
        super().__init__()
        self._watcher = watcher

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        with private.no_function_modes():
            return self._watcher.operator(func, args, kwargs or {})


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    return (t for t in leaves(values) if t.layout == torch.strided and not t.is_nested)


def _is_foreign_bytes(tensor: Tensor) -> bool:
    """Unpickling fills a GPU's storage through such a tensor, which does not own its memory."""
    return tensor.dtype == torch.uint8 and not tensor.untyped_storage().resizable()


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


def _check_unused(gradient: Tensor | None) -> None:
    """A closure's `backward()` is skipped. Torch and trainers may still clip or clear gradients."""
    reader = next(
        frame
        for frame in frames()
        if package(frame) != "torch_scbo" and frame.f_globals.get("__name__") != "torch.overrides"
    )
    if not is_users(reader):
        return
    message = (
        f"SCBO skips backward(), so the .grad that the closure reads{line()} is not this "
        "particle's; for a gradient in the loss, use torch.autograd.grad under torch.enable_grad()"
    )
    if gradient is not None:
        raise RuntimeError(message)
    warn(message)
