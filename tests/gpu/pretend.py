"""A pretend GPU. Tensors stay in the host's memory, and a mark on their storage says that they are on ``cuda:0``.

It records what CUDA would refuse, and counts the operations that would wait for a real device. It cannot see inside
a backward pass, and says nothing of speed.
"""

import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("cuda:0")
# These take only a shape or values from their other arguments, which may be anywhere.
FOLLOW_THE_FIRST = {"copy_", "view_as", "expand_as", "reshape_as", "new_tensor", "tensor_split", "__set__"}
FOLLOW_THE_FIRST |= {"__getitem__", "__setitem__", "__deepcopy__", "_has_compatible_shallow_copy_type"}
WAITS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "unique", "equal", "bincount"}
PROPERTIES = {"device": GPU, "is_cpu": False, "is_cuda": True}


def memory(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def is_marked(tensor):
    return getattr(memory(tensor), "is_on_gpu", False)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


class PretendGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.faults = Counter()
        self.waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if name == "_parse_to":
            return func(*args, **kwargs)
        if name == "__get__":
            return self._property(func, args[0])
        given = tensors_in(args, kwargs)
        if name in ("cpu", "cuda"):
            target, func, args, kwargs = name, torch.Tensor.to, args[:1], {}
        else:
            target, args = self._target(name, list(args), kwargs)
        is_read_there = is_marked(args[0]) if name in FOLLOW_THE_FIRST else any(map(is_marked, given))
        ends_there = target == "cuda" if target else is_read_there
        if fault := self._fault(name, args, kwargs, given, ends_there):
            ours = [frame for frame in traceback.extract_stack() if "mssr_torch" in frame.filename][-2:]
            self.faults[f"{fault} at {[f'{frame.filename}:{frame.lineno}' for frame in ours]}"] += 1
        self.waits += is_read_there and (name in WAITS or target == "cpu")

        result = func(*args, **kwargs)
        old = {id(memory(tensor)) for tensor in given}
        if (
            target
            and isinstance(result, torch.Tensor)
            and id(memory(result)) in old
            and is_marked(result) != ends_there
        ):
            result = result.clone()
        for tensor in tensors_in(result) if ends_there else ():
            if id(memory(tensor)) not in old:
                memory(tensor).is_on_gpu = True
        return result

    @staticmethod
    def _property(func, tensor):
        name = getattr(func.__self__, "__name__", "")
        if name in PROPERTIES and is_marked(tensor):
            return PROPERTIES[name]
        value = func(tensor)
        if name == "grad" and value is not None and is_marked(tensor):
            memory(value).is_on_gpu = True
        return value

    @staticmethod
    def _target(name, args, kwargs):
        """The kind of device that a call asks for, if any, and its arguments with the CPU in that one's place."""
        target = None
        if name in ("to", "type_as"):
            other = args[1] if len(args) > 1 else None
            target = "cuda" if is_marked(other if isinstance(other, torch.Tensor) else args[0]) else "cpu"
            if isinstance(other, str | torch.device):
                target, args[1] = torch.device(other).type, "cpu"
        if kwargs.get("device") is not None:
            target, kwargs["device"] = torch.device(kwargs["device"]).type, "cpu"
        return target, args

    @staticmethod
    def _fault(name, args, kwargs, given, ends_there):
        if name in ("numpy", "__array__") and is_marked(args[0]):
            return "NumPy reads a GPU's tensor"
        if ends_there and kwargs.get("generator") is not None:
            return "the host's generator draws on the GPU"
        if name in ("__getitem__", "__setitem__"):
            index = [tensor for tensor in tensors_in(args[1]) if tensor.ndim]
            if not is_marked(args[0]) and any(map(is_marked, index)):
                return "a GPU's tensor indexes the host's"
            if index and any(value.ndim and is_marked(value) != is_marked(args[0]) for value in tensors_in(args[2:])):
                return "values are put across devices"
        elif name not in (*FOLLOW_THE_FIRST, "to", "type_as") and any(map(is_marked, given)):
            return f"{name} mixes devices" if any(own.ndim and not is_marked(own) for own in given) else None
        return None


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer(**arguments):
    if arguments["accelerator"] == "cuda":
        arguments |= {"accelerator": AnyDevice(), "devices": 1, "strategy": SingleDeviceStrategy(GPU)}
    return Trainer(**arguments)


@contextmanager
def pretend_gpu():
    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.cuda.device_count", return_value=1))
        stack.enter_context(mock.patch("torch.accelerator.current_accelerator", return_value=None))
        stack.enter_context(mock.patch("mssr_torch.training.trainer.Trainer", trainer))
        yield stack.enter_context(PretendGPU())
