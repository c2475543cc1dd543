"""Hold a Keras file's description to a list of what it may name, before Keras reads it.

Keras' own safe mode has been bypassed more than once, and tf-keras ignores it for .h5 files.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from bdscan_converters import keras_names as names
from bdscan_converters.job import Job, records
from bdscan_converters.saved_model_operators import COMPUTING

SAFE = "ONNX or TFLite"
_CLASSES = names.MODELS | names.LAYERS | names.AUGMENTATIONS | names.SETTINGS
_CLASSES |= {*names.OF_APPLICATIONS, *" ".join(names.OPERATIONS.values()).split()}
_CALLING = ("TFOpLambda", "SlicingOpLambda")
# Keras looks up a plain text under these keys.
_LOOKED_UP = re.compile(r"(.*_)?(activation|initializer|regularizer|constraint|layers?|cells?)")
_SPELLINGS = {name.lower().replace("_", "") for name in _CLASSES | names.ACTIVATIONS}
_SPELLINGS |= {"normal", "uniform", "zero", "one"}


def _module(record: dict[str, Any]) -> str:
    return str(record.get("module") or "keras").removeprefix("tf_").replace(".src.", ".")


def _function(record: Any) -> str | None:
    """The name of a function that a record stands for, if it is a harmless one."""
    if not isinstance(record, dict) or record.get("class_name") != "function":
        return None
    name, module = str(record.get("config")), _module(record)
    if record.get("registered_name") not in (None, "function", name):
        return None
    if name in names.ACTIVATIONS and module in (*names.MODULES, "builtins"):
        return name
    own = module.removeprefix("keras.applications.") in names.APPLICATIONS
    return name if own and name == "preprocess_input" and module in names.MODULES else None


def _is_harmless(name: str, config: Any) -> bool:
    if name in _CALLING:
        return str(config.get("function")) in names.TF_FUNCTIONS
    if name == "TensorFlowOpLayer":
        return str(config["node_def"]["op"]) in COMPUTING
    if name == "Lambda":  # of a function that is named, with no code and no other arguments
        plain = config.keys() <= {"name", "trainable", "dtype", "function", "arguments"}
        return plain and not config.get("arguments") and bool(_function(config.get("function")))
    return name in _CLASSES


def _risks(record: dict[str, Any]) -> Iterator[str]:
    for key, value in record.items():
        for text in value if isinstance(value, list) else [value]:
            is_name = (
                isinstance(text, str) and _LOOKED_UP.fullmatch(key) and "put_layers" not in key
            )
            if is_name and text.lower().replace("_", "") not in _SPELLINGS:
                yield f"the {key} {text}"
    if "class_name" not in record:
        return
    name, config = str(record["class_name"]), record.get("config")
    if name == "function":
        if not _function(record):
            yield f"the function {config}"
    elif not _is_harmless(name, config):
        yield f"the function {config['function']}" if name in _CALLING else f"a {name} layer"  # type: ignore[index]
    elif _module(record) not in names.MODULES:
        yield f"a custom object from {record['module']}"
    elif str(record.get("registered_name") or name).removeprefix("Custom>") != name:
        yield f"the custom object {record['registered_name']}"


def vet(description: dict[str, Any], job: Job) -> None:
    for record in records(description):
        for risk in _risks(record):
            job.require_trust(risk, SAFE)
