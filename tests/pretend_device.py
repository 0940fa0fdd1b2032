"""A device that computes on the CPU but keeps CUDA's rules: its tensors mix with no others, and are not NumPy's.

Import it in a process of its own, since torch cannot forget a backend. It rests on an experimental part of torch,
and knows nothing of NCCL, cuDNN or autocast.
"""

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from wtyd.training import head_trainer, trainer


class Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("pretend", Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE, aten = torch.device("pretend", 0), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
TAKE_SCALARS = INDEXING | {aten.fill_, aten.masked_fill, aten.masked_fill_}
operations = 0


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, real):
        layout = {"strides": real.stride(), "storage_offset": real.storage_offset(), "dtype": real.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, real.shape, device=DEVICE, **layout)
        tensor.real_values = real
        return tensor

    def __repr__(self):
        return f"Pretend({self.real_values})"

    def tolist(self):
        return self.real_values.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on the device must be copied to the CPU before it becomes an array.")
        return self.real_values.numpy()

    def __reduce_ex__(self, protocol):  # Lightning loads checkpoints onto the CPU
        return self.real_values.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        memo[id(self)] = twin = Pretend(self.real_values.clone()).requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            twin._is_param = True
        return twin

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(DEVICE)

    def __format__(self, spec):
        """Torch formats a scalar as a number only if it is of no subclass."""
        return format(self.item(), spec) if self.dim() == 0 else super().__format__(spec)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return compute(op, args, kwargs or {})


def refuse_mixing(op, args, leaves):
    """CUDA allows copies, indices from the CPU, and the CPU's scalars in pointwise operations."""
    kind = op.overloadpacket
    on_cpu = [each for each in leaves if isinstance(each, torch.Tensor) and not isinstance(each, Pretend)]
    if kind in INDEXING:
        on_cpu = [each for each in on_cpu if not any(each is index for index in args[1])]
    scalars_allowed = torch.Tag.pointwise in op.tags or kind in TAKE_SCALARS
    written = op._schema.is_mutable and any(args[0] is each for each in on_cpu)
    if kind is not aten.copy_ and on_cpu and (any(each.dim() for each in on_cpu) or not scalars_allowed or written):
        raise RuntimeError(f"{op} mixes tensors on the device with tensors on the CPU.")
    if any(isinstance(each, torch.Generator) for each in leaves):
        raise RuntimeError(f"{op} draws on the device from a generator on the CPU.")


def compute(op, args, kwargs):
    global operations
    operations += 1
    refuse_mixing(op, args, leaves := tree_leaves((args, kwargs)))

    def unwrap(each):
        if isinstance(each, Pretend):
            return each.real_values
        return torch.device("cpu") if isinstance(each, torch.device) else each

    result = op(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
    if op.overloadpacket is aten.copy_:
        return args[0]
    if kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu":
        return result
    if "out" in kwargs:
        return kwargs["out"] if kwargs["out"].shape == result.shape else Pretend(result)
    result = tree_map(lambda each: Pretend(each) if isinstance(each, torch.Tensor) else each, result)
    if result is None or not any(isinstance(each, Pretend) for each in leaves):
        return result
    return return_and_correct_aliasing(op, args, kwargs, result)


library = torch.library.Library("aten", "IMPL")
FACTORIES = (aten.empty.memory_format, aten.empty_strided.default, aten.linspace.default, aten.logspace.default)
for factory in (*FACTORIES, aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default):
    library.impl(factory, lambda *args, op=factory, **kwargs: compute(op, args, kwargs), "PrivateUse1")
library.impl(
    aten._copy_from.default,
    lambda source, target, non_blocking=False: compute(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)


def unfused_gru(self, tokens):
    """Off the CPU, torch calls a fused cell that has no kernel on it."""
    linear, state, states = torch.nn.functional.linear, tokens.new_zeros(len(tokens), self.hidden_size), []
    for token in tokens.unbind(1):
        seen = linear(token, self.weight_ih_l0, self.bias_ih_l0).chunk(3, 1)
        kept = linear(state, self.weight_hh_l0, self.bias_hh_l0).chunk(3, 1)
        candidate = (seen[2] + (seen[0] + kept[0]).sigmoid() * kept[2]).tanh()
        states.append(state := torch.lerp(candidate, state, (seen[1] + kept[1]).sigmoid()))
    return torch.stack(states, 1), state


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def install():
    """From now on, training runs on the device."""
    torch.nn.GRU.forward = unfused_gru
    trainer.Trainer = head_trainer.Trainer = lambda **options: Trainer(
        **options | {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, accelerator=Accelerator())}
    )
