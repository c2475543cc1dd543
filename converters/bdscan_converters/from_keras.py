"""Keras 2 and 3, as .h5 or .keras."""

from __future__ import annotations

import importlib.util
import shutil
import tempfile
from pathlib import Path
from typing import Any

import h5py

from bdscan_converters import keras_vetting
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


def run(job: Job) -> Converted:
    version = keras_vetting.vet(job)
    # Keras 3 reads many files of Keras 2, but not those with depthwise convolutions.
    legacy = version == 2 and importlib.util.find_spec("tf_keras")
    keras = importlib.import_module("tf_keras" if legacy else "keras")
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        path = Path(job.path)
        if path.is_file():  # Keras goes by the file's ending
            name = "model.h5" if h5py.is_hdf5(path) else "model.keras"
            path = Path(shutil.copyfile(path, Path(scratch, name)))
        model = keras.models.load_model(str(path), compile=False, safe_mode=not job.trust_code)
    return live(model, job)
