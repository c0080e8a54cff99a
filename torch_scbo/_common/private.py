"""Every private name of torch that the package uses, each with a fallback.

Where a release of torch lacks one that vectorising needs, closures are looped over instead.
"""

import contextlib
import ctypes
import pkgutil
import sys
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

MISSING: list[str] = []  # of the names that vectorising needs
BUFFERS = "_buffers"  # the attribute in which a module holds them
DROPS_REFERENCES = sys.version_info < (3, 12) and torch.__version__ < "2.13"


def _find(name: str, fallback: Any, *, needed: bool = True) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        if needed:
            MISSING.append(name.replace(":", "."))
        return fallback


def _functorch(name: str, fallback: Any = None, *, needed: bool = True) -> Any:
    return _find(f"torch:_C._functorch.{name}", fallback, needed=needed)


def _function(name: str) -> Any:
    """One that torch does not document, or has deprecated. No call matches the fallback."""
    return _find(f"torch:{name}", lambda *args: None, needed=False)


is_batched = _functorch("is_batchedtensor", lambda tensor: False)
vmap_level = _functorch("maybe_current_level", lambda: None)
get_unwrapped = _functorch("get_unwrapped")
get_batch_dim = _functorch("maybe_get_bdim")
add_batch_dim = _functorch("_add_batch_dim")
enter_vmap = _functorch("_vmap_increment_nesting")
leave_vmap = _functorch("_vmap_decrement_nesting")
warn_of_slow_operators = _functorch(
    "_set_vmap_fallback_warning_enabled", lambda on: None, needed=False
)
is_batched_gradient = _functorch("is_legacy_batchedtensor", lambda tensor: False, needed=False)
backward_pass = _find("torch:_C._current_graph_task_id", lambda: -1, needed=False)
_backward_node = _find("torch:_C._current_autograd_node", lambda: None, needed=False)


def backward_node() -> int:
    """The number of the node that is running. Its Python object is made anew each time."""
    return getattr(_backward_node(), "_sequence_nr", int)()


def is_forward_mode() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def is_exporting() -> bool:
    """`torch.compiler.is_exporting()` is also true under `torch.compile` in some releases."""
    return getattr(torch.compiler, "_is_exporting_flag", False)


swap_contents = _find("torch:_C._swap_tensor_impl", None)

no_function_modes = _find("torch:_C.DisableTorchFunction", contextlib.nullcontext)
no_dispatch_modes = _find("torch:_C._DisableTorchDispatch", contextlib.nullcontext)
DispatchMode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode", contextlib.nullcontext)
SEES_OPERATORS = DispatchMode is not contextlib.nullcontext


def schema(operator: Any) -> Any:
    """It comes with the dispatch mode, which alone meets operators."""
    return operator._schema


def _assert_now(condition: Tensor, message: str) -> None:
    if not condition:
        raise RuntimeError(message)


def _gives_storage(tensor: Tensor) -> bool:
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return False
    return True


has_storage = _find("torch:_C._has_storage", _gives_storage, needed=False)
assert_async = _find("torch:_assert_async", _assert_now, needed=False)
active_ddp_module = _find(
    "torch.nn.parallel:DistributedDataParallel._get_active_ddp_module", lambda: None, needed=False
)

flatten_rnn_weights = _function("_cudnn_rnn_flatten_weight")
lstm, gru = _function("lstm"), _function("gru")
rnn_tanh, rnn_relu = _function("rnn_tanh"), _function("rnn_relu")
lstm_cell, gru_cell = _function("lstm_cell"), _function("gru_cell")
CELLS = {lstm_cell, gru_cell, _function("rnn_tanh_cell"), _function("rnn_relu_cell")}
observe_and_quantise = _function("fused_moving_avg_obs_fake_quant")
quantise_per_tensor = _function("fake_quantize_per_tensor_affine")
quantise_per_channel = _function("fake_quantize_per_channel_affine")
rename = getattr(Tensor, "rename", lambda *args: None)  # until torch 2.13

# What these leave out when they hand a call to a mode, so that it would be silently lost.
DROPPED: dict[Any, str] = {F.l1_loss: "weight", _function("chain_matmul"): "out"}


def with_dropped(func: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """For a mode's `__torch_function__`. Only the frame of `func` still holds that argument."""
    frame = sys._getframe(3)  # past the mode and `handle_torch_function`
    value = frame.f_locals.get(DROPPED[func]) if frame.f_code.co_name == func.__name__ else None
    return kwargs if value is None else {**kwargs, DROPPED[func]: value}


def repay_references() -> None:
    """Torch 2.6 drops three references to None in each `set_stance` block.

    Before Python 3.12 that aborts the process after some thousand steps. Spare ones do no harm.
    Python has no plain way to leak one: a list of Nones hands its references back at exit.
    """
    for _ in range(3):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))


def file_writer(writer: Any) -> Any:
    """What takes whole events for a `SummaryWriter`, which opens it when it is built."""
    return getattr(writer, "_get_file_writer", lambda: writer.file_writer)()
