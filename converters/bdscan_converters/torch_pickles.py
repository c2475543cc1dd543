"""Read a checkpoint's tensors without running or importing anything that it names."""

from __future__ import annotations

import pickle
from collections import OrderedDict
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import torch

from bdscan_converters.job import Job

SAFE = "ONNX, or as safetensors with --arch"
_TENSOR = "torch._utils._rebuild_tensor_v2"
_PARAMETERS = ("torch._utils._rebuild_parameter", "torch._utils._rebuild_parameter_with_state")
# None of them is called here. A file that calls any other would run code where it is served.
_HARMLESS_CALLS = {_TENSOR, *_PARAMETERS} | {
    f"{module}.{name}"
    for module, names in {
        "_codecs": "encode",
        "accelerate.utils.dataclasses": "DistributedType",
        "argparse": "Namespace",
        "builtins": "bytearray bytes complex dict frozenset list range set slice tuple xrange",
        "collections": "Counter OrderedDict defaultdict deque",
        "copyreg": "_reconstructor",
        "datetime": "date datetime timedelta timezone",
        "easydict": "EasyDict",
        "numpy": "dtype",
        "numpy._core.multiarray": "_reconstruct scalar",
        "numpy._core.numeric": "_frombuffer",
        "numpy.core.multiarray": "_reconstruct scalar",
        "numpy.core.numeric": "_frombuffer",
        "numpy.random._pickle": "__bit_generator_ctor __generator_ctor __randomstate_ctor",
        "pathlib": "Path PosixPath PurePosixPath PureWindowsPath WindowsPath",
        "pathlib._local": "Path PosixPath PurePosixPath PureWindowsPath WindowsPath",
        "torch": "Size device",
        "torchvision.transforms.functional": "InterpolationMode",
        "transformers.trainer_utils": "HubStrategy IntervalStrategy SaveStrategy SchedulerType",
        "transformers.training_args": "OptimizerNames",
        "types": "SimpleNamespace",
    }.items()
    for name in names.split()
}
_PYTHON_2 = {"__builtin__": "builtins", "copy_reg": "copyreg"}


@dataclass
class _Seen:
    calls: set[str] = field(default_factory=set)
    objects: set[str] = field(default_factory=set)
    has_module: bool = False


class _Inert(OrderedDict):  # type: ignore[type-arg]
    """Stands for any object. It only keeps what the pickle puts into it."""

    name: str
    seen: _Seen
    arguments: tuple[Any, ...] = ()

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        cls.seen.objects.add(cls.name)
        return super().__new__(cls)

    def __init__(self, *arguments: Any) -> None:
        self.seen.calls.add(self.name)
        self.arguments = arguments
        if self.name in ("collections.OrderedDict", "builtins.dict") and arguments:
            self.update(arguments[0])

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and self.name != "collections.OrderedDict":
            self.seen.has_module |= bool(state.get("_parameters"))
            self.update(state)

    def append(self, item: Any) -> None:
        self[len(self)] = item

    add = append

    def extend(self, items: Any) -> None:
        for item in items:
            self.append(item)


def _inert_pickle(seen: _Seen) -> Any:
    """What `torch.load` takes in place of the module `pickle`."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            name = f"{_PYTHON_2.get(module, module)}.{name}"
            return type("Inert", (_Inert,), {"name": name, "seen": seen, "dump_patches": False})

    def load(file: IO[bytes], **options: Any) -> Any:
        return Unpickler(file, **options).load()

    return SimpleNamespace(__name__="pickle", Unpickler=Unpickler, load=load)


def _with_tensors(item: Any, done: dict[int, Any]) -> Any:
    """Tensors are made only now, when the pickle can no longer reach them."""
    if id(item) in done:
        return done[id(item)]
    if isinstance(item, _Inert) and item.name == _TENSOR:
        return torch._utils._rebuild_tensor(*item.arguments[:4])
    if isinstance(item, _Inert) and item.name in _PARAMETERS:
        return _with_tensors(item.arguments[0], done)
    if isinstance(item, (list, tuple)):
        done[id(item)] = []
        done[id(item)] += [_with_tensors(inner, done) for inner in item]
    elif isinstance(item, dict):
        done[id(item)] = {}
        done[id(item)].update({key: _with_tensors(value, done) for key, value in item.items()})
    return done.get(id(item), item)


def load(job: Job, path: Path) -> tuple[Any, tuple[str, ...]]:
    """The content, and notes on it. Pickled models and unknown calls need trust."""
    if torch.__version__ < "2.10":
        job.require_trust("a pickle, and torch before 2.10 cannot load one safely", SAFE)
    with path.open("rb") as file:
        try:
            # It also raises another error for TorchScript, which the loads below would run.
            return torch.load(file, "cpu", weights_only=True), ()
        except pickle.UnpicklingError:
            file.seek(0)
        seen = _Seen()
        try:
            inert = torch.load(file, "cpu", _inert_pickle(seen), weights_only=False)
            content, readable = _with_tensors(inert, {}), not seen.has_module
        except Exception:
            content, readable = None, False
        unknown = sorted(seen.calls - _HARMLESS_CALLS)
        if readable and not unknown:
            names = ", ".join(sorted(seen.objects - _HARMLESS_CALLS)[:5])
            note = f"The checkpoint also holds pickled objects, which were not loaded: {names}."
            return content, (note,) * bool(names)
        job.require_trust(f"a call of {unknown[0]}" if readable else "pickled Python objects", SAFE)
        file.seek(0)
        job.allow_imports()
        return torch.load(file, "cpu", weights_only=False), ()
