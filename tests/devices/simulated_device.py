"""A second PyTorch device, "sim", whose values lie in the CPU's memory. It shows what a GPU would refuse or wait for.

It refuses an operation that mixes devices, as CUDA does, and float64, as MPS does. `reads` lists each time that the
host would have had to wait for it. A backend cannot be unregistered, so import this only in a process of its own.
"""

import traceback
from pathlib import Path

import torch
from torch import Tensor
from torch.utils import backend_registration

import dsrf
from dsrf import devices

aten = torch.ops.aten


class _Backend(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to CUDA. The device shares the CPU's generator, so that both draw the same."""

    def manual_seed(self, seed):
        torch.default_generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
DEVICE = torch.device("sim:0")

reads: list[str] = []

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Their result, or its shape, depends on the values.
_WAITING = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.nonzero, aten.masked_select, aten._unique2}


class Simulated(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype == torch.float64:
            raise TypeError("The device sim has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        self = Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **layout)
        self.host = host
        return self

    def __repr__(self):
        return f"Simulated({self.host})"

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copied, self.requires_grad) if is_parameter else copied

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        keywords, family = dict(keywords or {}), operation.overloadpacket
        leaves = (keywords.get("device") or DEVICE).type != "sim"
        indices = [index for index in arguments[1] if index is not None] if family in _INDEXING else []
        _refuse_mixing(operation, arguments, keywords, indices)
        masked = any(isinstance(index, Simulated) and index.dtype == torch.bool for index in indices)
        if (leaves and family is aten._to_copy) or masked or family in _WAITING or _blocks(family, *arguments):
            reads.append(f"{family.__name__} at {_caller()}")

        if "device" in keywords:
            keywords["device"] = torch.device("cpu")
        given = {id(_on_host(tensor)): tensor for tensor in _tensors(arguments, keywords)}
        result = _ON_CPU.get(family, operation)(*_on_host(arguments), **_on_host(keywords))

        def placed(tensor):
            if operation._schema.is_mutable and id(tensor) in given:
                return given[id(tensor)]
            return tensor if leaves else Simulated(tensor)

        return _mapped(placed, result)


def _refuse_mixing(operation, arguments, keywords, indices):
    """CUDA takes from the CPU only a scalar, an index, or the source of a copy."""
    allowed = indices if isinstance(arguments[0], Simulated) else []
    for tensor in _tensors(arguments, keywords):
        is_foreign = not isinstance(tensor, Simulated) and tensor.ndim and not any(tensor is i for i in allowed)
        if is_foreign and operation.overloadpacket is not aten.copy_:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got sim and cpu.")


def _blocks(family, target=None, source=None, non_blocking=False, *rest):
    """A copy back waits for the device, and so does a copy there that was not told otherwise."""
    if family is not aten.copy_ or isinstance(target, Simulated) == isinstance(source, Simulated):
        return False
    return isinstance(source, Simulated) or not non_blocking


def _mapped(function, tree):
    """`tree` with `function` applied to its tensors. PyTorch's own pytree would take most of the tests' time."""
    if isinstance(tree, list | tuple):
        return type(tree)([_mapped(function, item) for item in tree])
    if isinstance(tree, dict):
        return {key: _mapped(function, item) for key, item in tree.items()}
    return function(tree) if isinstance(tree, Tensor) else tree


def _tensors(*trees):
    found = []
    _mapped(found.append, trees)
    return found


def _on_host(tree):
    return _mapped(lambda tensor: tensor.host if isinstance(tensor, Simulated) else tensor, tree)


def _caller():
    library = str(Path(dsrf.__file__).parent)
    frames = (frame for frame in reversed(traceback.extract_stack()) if frame.filename.startswith(library))
    return next((f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames), "a test")


def _convolution_backward(gradient, x, weight, *rest):
    return aten.convolution_backward(gradient, x, weight, [gradient.shape[1]], *rest)


# PyTorch hands these to a backend that it does not know, and the CPU has them under other names.
_ON_CPU = {
    aten.convolution_overrideable: aten.convolution,
    aten.convolution_backward_overrideable: _convolution_backward,
}


def _factory(operation):
    return lambda *arguments, **keywords: Simulated(operation(*arguments, **keywords | {"device": "cpu"}))


# These take no tensor, so the dispatcher must be told of them. Every other factory fills an empty tensor.
_library = torch.library.Library("aten", "IMPL")
for _operation in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")


def _by_way_of_the_cpu(build):
    """`torch.tensor` and its like copy in C++, where Python's dispatch is switched off."""

    def built(data, dtype=None, device=None, **keywords):
        if device is None or torch.device(device).type != "sim":
            return build(data, dtype=dtype, device=device, **keywords)
        return (data if isinstance(data, Tensor) else build(data, dtype=dtype, **keywords)).to(DEVICE, dtype)

    return built


torch.tensor, torch.as_tensor = _by_way_of_the_cpu(torch.tensor), _by_way_of_the_cpu(torch.as_tensor)
torch.accelerator.synchronize = lambda device=None: reads.append(f"synchronize at {_caller()}")
devices.DEVICE_TYPES += ("sim",)
