"""CIFAR's batches, which are pickles. Nothing that one names is imported or called."""

import io
import pickle
import pickletools
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bdscan.errors import ScanError
from bdscan.support import limits

_NUMPY = {"_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar"}
_KEYS = ("data", "labels", "fine_labels", "label_names", "fine_label_names")


class _Call:
    """Stands in for numpy's constructors, and only keeps what they would be given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY:
            return type(name, (_Call,), {})
        if (module, name) == ("_codecs", "encode"):
            return lambda text, _: str.encode(text, "latin1")
        raise pickle.UnpicklingError(f"it calls {module}.{name}")


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


def _numbers(content: Any, dtype: Any) -> NDArray[Any]:
    kind = np.dtype(_text(dtype.arguments[0]))
    if kind.kind not in "uif":
        raise ValueError("it holds objects")
    return np.frombuffer(content, kind.newbyteorder(_text(dtype.state[1])))


def _item(value: Any) -> Any:
    if isinstance(value, _Call):
        return _numbers(*value.arguments[::-1])[0]
    if not isinstance(value, int | str | bytes):
        raise ValueError("it holds nested lists")
    return _text(value)


def _array(value: Any) -> NDArray[Any]:
    if not isinstance(value, _Call):
        return np.array([_item(item) for item in value])
    if value.state is None:
        content, dtype, shape, order = value.arguments[:4]
    else:
        _, shape, dtype, fortran, content = value.state
        order = "F" if fortran else "C"
    array: NDArray[Any] = _numbers(content, dtype).reshape(shape, order=order)
    return array


def arrays_in_pickle(file: IO[bytes], name: str) -> dict[str, NDArray[Any]]:
    content = file.read(limits.PICKLE_BYTES)
    try:
        # The unpickler would set memory aside for any place in its memo.
        for operation, argument, _ in pickletools.genops(content):
            if "PUT" in operation.name and int(argument or 0) > len(content):
                raise ValueError("it is damaged")
        batch = _Unpickler(io.BytesIO(content), encoding="bytes").load()
        found = {_text(key): _array(own) for key, own in batch.items() if _text(key) in _KEYS}
    except Exception as error:
        raise ScanError(
            f"{name} is a pickle, and of those only CIFAR's batches are read ({error!s:.80}). If"
            " you trust it, load it yourself and save it with numpy.savez(x=..., y=...)."
        ) from error
    if "data" in found and found["data"].shape[1:] == (3 * 32 * 32,):
        found["data"] = found["data"].reshape(-1, 3, 32, 32)
    return found
