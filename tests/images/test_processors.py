"""Our input is that of the libraries' own processors, or the report says that it is not."""

import json

import numpy as np
import pytest
from PIL import Image

from bdscan.images import configs
from bdscan.images.declared import Declared

transformers = pytest.importorskip("transformers", reason="the hub extra is absent")

# These take patches, colour clusters or pictures of any proportions.
CANNOT_BE_FOLLOWED = {"Donut", "ImageGPT", "Siglip2", "TextNet"}


@pytest.fixture(scope="module")
def photograph():
    """A real photograph, which comes with scikit-learn."""
    datasets = pytest.importorskip("sklearn.datasets", reason="the sklearn extra is absent")
    return Image.fromarray(datasets.load_sample_image("china.jpg"))


def classifiers_processors():
    from transformers.models.auto import image_processing_auto, modeling_auto

    known = image_processing_auto.IMAGE_PROCESSOR_MAPPING_NAMES
    kinds = [known.get(k) for k in modeling_auto.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES]
    names = {n for own in kinds if own for n in (own.values() if isinstance(own, dict) else own)}
    return sorted(name for name in names if name and "TimmWrapper" not in name)


def declared_by(folder, name, config, processor=None):
    (folder / name).write_text(json.dumps(config))
    metadata = {}
    configs.declare(metadata, [folder / name], processor)
    return Declared.of(metadata)


def assert_followed(declared, picture, theirs):
    theirs = np.asarray(theirs)
    assert (declared.unfollowed, declared.size) == (None, theirs.shape[1:])
    assert configs.difference(declared, picture, theirs) < 1


@pytest.mark.parametrize("name", classifiers_processors())
def test_a_saved_config_and_one_that_names_only_its_class(name, photograph, tmp_path):
    processor = getattr(transformers, name)()
    for config in (json.loads(processor.to_json_string()), {"image_processor_type": name}):
        declared = declared_by(tmp_path, "preprocessor_config.json", config)
        if name.partition("ImageProcessor")[0] in CANNOT_BE_FOLLOWED:
            assert declared.unfollowed
        else:
            assert_followed(declared, photograph, processor(photograph)["pixel_values"][0])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ConvNext", {"size": 224, "crop_pct": 0.875}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5, "resample": 0}),
        ("EfficientNet", {"include_top": False, "do_center_crop": True}),
        ("MobileViT", {"size": 288, "crop_size": 256, "do_normalize": True, "image_mean": 0.5}),
        ("Beit", {"size": 256, "do_center_crop": True}),
        ("ViT", {"size": {"height": 96, "width": 128}, "do_rescale": False, "do_normalize": False}),
        ("Bit", {"size": {"shortest_edge": 256}}),
    ],
)
def test_settings_of_published_models(kind, options, photograph, tmp_path):
    theirs = getattr(transformers, f"{kind}ImageProcessor")(**options)(photograph)
    config = {"feature_extractor_type": f"{kind}FeatureExtractor", **options}
    declared = declared_by(tmp_path, "preprocessor_config.json", config)
    assert_followed(declared, photograph, theirs["pixel_values"][0])


@pytest.mark.parametrize("mode", ["center", "squash", "border"])
@pytest.mark.parametrize("share", [0.875, 0.95, 1.0, 1.15])
def test_timm(mode, share, photograph, tmp_path):
    import timm.data

    own = {"input_size": [3, 96, 96], "crop_pct": share, "crop_mode": mode, "mean": [0.4, 0.5, 0.6]}
    transform = timm.data.create_transform(**timm.data.resolve_data_config(pretrained_cfg=own))
    declared = declared_by(tmp_path, "config.json", {"pretrained_cfg": own})
    assert_followed(declared, photograph, transform(photograph))


def test_the_real_processor_has_the_last_word(tmp_path):
    real = transformers.ViTImageProcessor()
    values = np.asarray(real(configs.probe_picture())["pixel_values"][0])
    config = json.loads(real.to_json_string()) | {"image_processor_type": "OwnImageProcessor"}
    agreeing, mirrored = (
        declared_by(tmp_path, "config.json", {}, configs.Processor(config, theirs))
        for theirs in (values, values[..., ::-1])
    )
    assert agreeing.unfollowed is None
    assert mirrored.unfollowed
