"""An accelerator for machines that have none: a torch device whose tensors live in host memory.

The CPU's kernels compute its values, and it is as strict as CUDA and MPS together. It refuses
tensors and generators of another device, float64, and operators that MPS has lacked. Its random
numbers are its own, its RNNs are cuDNN's, and it rounds to TF32 when torch's settings say so.

Installing it changes torch for the rest of the process.
"""

import contextlib
import ctypes
import functools

import torch
import torch._dynamo  # it must meet the real `torch.Generator`
from torch.utils import _pytree, backend_registration, dlpack

NAME = "standin"
_HOST_CODE, _DEVICE_CODE = 1, 12  # DLPack's, for the CPU and for torch's spare backend
_HOST_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_LACKING = {"nanmedian", "_linalg_svd", "linalg_qr", "_linalg_eigh"}
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"}
_FACTORS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2), "convolution": (0, 1)}
_HostGenerator = torch.Generator
reads = []  # the operators that have waited for the device
_generators = {}  # of the device, by address: a kernel gets another Python object for each


def is_available():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@functools.cache
def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _module())
    torch.Generator = _GeneratorType("Generator", (), {})
    torch.UntypedStorage.clone, torch.UntypedStorage.cpu = _cloned, _storage_on_host
    torch.autograd.set_multithreading_enabled(False)
    install.library = library = torch.library.Library("aten", "IMPL")
    for name in _kernel_names():
        packet, _, overload = name.removeprefix("aten::").partition(".")
        operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
        kernel = {"_copy_from": _copy, "resize_": _resize}.get(packet)
        library.impl(operator, kernel or functools.partial(_run, operator), "PrivateUse1")
    for operator in (torch.ops.aten.lstm.input, torch.ops.aten.gru.input):
        library.impl(operator, functools.partial(_rnn, operator), "AutogradPrivateUse1")
    return torch.device(NAME, 0)


def _kernel_names():
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    yield from ("aten::convolution", "aten::convolution_backward", "aten::_copy_from")
    for name in torch._C._dispatch_get_all_op_names():
        is_kernel = has(name, "CPU") and not has(name, "CompositeImplicitAutograd")
        if is_kernel and name.startswith("aten::"):
            yield name


# Random numbers.


class _Generator(_HostGenerator):
    device = property(lambda self: torch.device(NAME, 0))

    def __init__(self):
        _generators[self._cdata] = self

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 0x5EED)


class _GeneratorType(type):
    def __call__(cls, device=None):
        is_ours = torch.device(device or "cpu").type == NAME
        return _Generator() if is_ours else _HostGenerator(device or "cpu")

    def __instancecheck__(cls, instance):
        return isinstance(instance, _HostGenerator)


_default_generator = _Generator()


def _module():
    class Module(backend_registration._DummyBackendModule):
        manual_seed_all = staticmethod(_default_generator.manual_seed)

        def get_rng_state(self, device=None):
            return _default_generator.get_state()

        def set_rng_state(self, state, device=None):
            _default_generator.set_state(state)

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

        def synchronize(self, device=None):
            pass

    return Module()


@contextlib.contextmanager
def _drawing_from_the_device():
    host_state = torch.get_rng_state()
    torch.set_rng_state(_default_generator.get_state())
    try:
        yield
    finally:
        _default_generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host_state)


# One memory under two labels.


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _strided(tensor, *geometry):
    return torch.ops.aten.as_strided.default.redispatch(_HOST_KEYS, tensor, *geometry)


def _relabelled(tensor, code):
    length = tensor.untyped_storage().nbytes() // tensor.itemsize
    memory = _strided(tensor, [length], [1], 0) if length else tensor.new_empty(1, device="cpu")
    capsule = dlpack.to_dlpack(memory)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )(capsule, b"dltensor")
    # In a DLTensor, the device's code follows the pointer to the data.
    ctypes.c_int32.from_address(address + ctypes.sizeof(ctypes.c_void_p)).value = code
    geometry = tensor.shape, tensor.stride(), tensor.storage_offset() if length else 0
    return _strided(dlpack.from_dlpack(capsule), *geometry)


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if _is_ours(value) and not value.numel():
        return torch.empty(value.shape, dtype=value.dtype, device="cpu")
    return _relabelled(value, _HOST_CODE) if _is_ours(value) else value


def _on_device(tensor):
    if tensor.dtype == torch.float64:
        raise TypeError(f"the {NAME} device has no float64")
    return _relabelled(tensor, _DEVICE_CODE)


def _bytes(storage):
    return torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)


def _cloned(storage):
    """Torch's own would ask the device for an allocator, and it has none."""
    return _bytes(storage).clone().untyped_storage()


def _storage_on_host(storage):
    return _bytes(storage).cpu().untyped_storage()


# Kernels.


@contextlib.contextmanager
def _unseen():
    with torch._C.DisableTorchFunction(), torch._C._AutoDispatchBelowADInplaceOrView():
        yield


@_unseen()
def _run(operator, *args, **kwargs):
    if operator.is_view or operator.overloadpacket is torch.ops.aten.set_:
        return operator.redispatch(_HOST_KEYS, *args, **kwargs)
    name, (given, nesting) = operator.overloadpacket.__name__, _pytree.tree_flatten((args, kwargs))
    _check(name, args, given)
    if _waits(name, given):
        reads.append(name)
    hosted = [_on_host(value) for value in given]
    args, kwargs = _pytree.tree_unflatten(hosted, nesting)
    if name in _FACTORS and _allows_tf32(name):
        args = [_tf32(arg) if i in _FACTORS[name] else arg for i, arg in enumerate(args)]
    draws = torch.Tag.nondeterministic_seeded in operator.tags
    has_generator = any(isinstance(value, _HostGenerator) for value in given)
    # A Python number reaches a kernel as a tensor, and comes back here as a number.
    run = operator.overloadpacket if name.startswith(("remainder", "bitwise")) else operator
    with _drawing_from_the_device() if draws and not has_generator else contextlib.nullcontext():
        results = run(*args, **kwargs)

    def returned(result):
        written = next((g for g, h in zip(given, hosted, strict=True) if h is result), None)
        if written is None:
            return _on_device(result)
        if not _is_ours(written):
            raise RuntimeError(f"{name} cannot write a {NAME} result to the CPU")
        if written.shape != result.shape:
            written.data = _on_device(result)
        return written

    return _pytree.tree_map_only(torch.Tensor, returned, results)


def _check(name, args, given):
    if name in _LACKING:
        raise NotImplementedError(f"the {NAME} device has no {name}")
    takes_indices = name == "index" or "index_put" in name
    indices = args[1] if takes_indices and _is_ours(args[0]) else ()
    for value in given:
        is_foreign = isinstance(value, torch.Tensor) and value.ndim and not _is_ours(value)
        if is_foreign and not any(value is index for index in indices):
            raise RuntimeError(f"{name} got tensors on {NAME} and on {value.device}")
        if isinstance(value, _HostGenerator) and value._cdata not in _generators:
            raise RuntimeError(f"{name} got a generator of the CPU for a tensor on {NAME}")


def _waits(name, given):
    """The host needs a value, or a shape that depends on values."""
    has_mask = any(
        isinstance(value, torch.Tensor) and value.dtype == torch.bool for value in given[1:]
    )
    return name in _WAITING or (name == "index" and has_mask)


def _allows_tf32(name):
    backend = torch.backends.cudnn if name == "convolution" else torch.backends.cuda.matmul
    return backend.allow_tf32


def _tf32(tensor):
    """With 10 bits of mantissa."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 2**12) >> 13 << 13).view(torch.float32)


def _rnn(operator, *args):
    """Like cuDNN's, it keeps what a backward pass needs only while it trains."""

    def refuse(gradient):
        raise RuntimeError("RNN backward can only be called in training mode")

    with torch._C.DisableTorchFunction():
        results = operator(*_pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, args))
        for result in results:
            if result.requires_grad and not args[6]:
                result.register_hook(refuse)
        return tuple(result.to(args[0].device) for result in results)


@_unseen()
def _copy(source, target, non_blocking=False):
    if not _is_ours(target):
        reads.append("copy")
    _on_host(target).copy_(_on_host(source))
    return target


@_unseen()
def _resize(tensor, size, memory_format=None):
    if list(tensor.shape) != list(size):
        tensor.data = _on_device(torch.empty(size, dtype=tensor.dtype, device="cpu"))
    return tensor
