"""Keras 2 and 3, as .h5 or .keras."""

from __future__ import annotations

import importlib.util
from typing import Any

from bdscan_converters import keras_files, keras_names
from bdscan_converters.job import Converted, Job, Refusal


def live(model: Any, job: Job) -> Converted:
    from bdscan_converters.from_tensorflow import export

    shape: list[int | None]
    try:
        [image] = model.inputs
    except (AttributeError, TypeError):  # a subclassed model does not know its input
        shape, dtype = [None, None, None, None], "float32"
    except ValueError as error:
        raise Refusal(
            "The model has several inputs. Save it with the image as its only input."
        ) from error
    else:
        shape, dtype = list(image.shape), image.dtype
    return export(lambda x: model(x, training=False), shape, dtype, job)


class _Ellipsis:
    @staticmethod
    def from_config(config: Any) -> Any:
        return ...


def _own_objects(package: str) -> dict[str, Any]:
    """Those of Keras' own that it does not find by itself."""
    found = {
        name: getattr(importlib.import_module(f"{package}.src.applications.{module}"), name)
        for name, module in keras_names.OF_APPLICATIONS.items()
    }
    for module, names in keras_names.OPERATIONS.items() if package == "keras" else ():
        operations = vars(importlib.import_module(f"keras.src.ops.{module}"))
        found |= {f"ops>{name}": operations[name] for name in names.split() if name in operations}
    return found | {"ops>__ellipsis__": _Ellipsis}


def run(job: Job) -> Converted:
    if job.needs_own_code and (weights := keras_files.bare_weights(job)):
        model = job.factory()
        model.load_weights(str(weights))
        return live(model, job)
    path, version = keras_files.prepared(job)
    # Keras 3 reads many files of Keras 2, but not those with depthwise convolutions.
    package = "tf_keras" if version == 2 and importlib.util.find_spec("tf_keras") else "keras"
    keras = importlib.import_module(package)
    try:
        with keras.utils.custom_object_scope(_own_objects(package)):
            model = keras.models.load_model(str(path), compile=False, safe_mode=not job.trust_code)
    except TypeError as error:  # its cause comes last, after the whole description
        raise TypeError(str(error).rpartition("Exception encountered: ")[2]) from error
    return live(model, job)
