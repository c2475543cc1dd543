import pickle
import warnings

import numpy as np
import pytest

import bdscan
from bdscan_converters import from_sklearn
from bdscan_converters.job import Job, Refusal
from tests.conftest import SAMPLES
from tests.models.checks import Bomb, assert_found, assert_refused
from tests.planted import CLASSES

skops = pytest.importorskip("skops.io", reason="the sklearn extra is not installed")

from sklearn.calibration import CalibratedClassifierCV  # noqa: E402
from sklearn.datasets import load_iris  # noqa: E402
from sklearn.ensemble import RandomForestClassifier  # noqa: E402
from sklearn.feature_selection import SelectKBest  # noqa: E402
from sklearn.linear_model import LogisticRegression, SGDClassifier  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.neighbors import KNeighborsClassifier  # noqa: E402
from sklearn.neural_network import MLPClassifier  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import FunctionTransformer, StandardScaler  # noqa: E402
from sklearn.svm import SVC  # noqa: E402


def flat(x):
    return x.reshape(len(x), -1) / np.float32(255)


@pytest.fixture
def network(planted):
    with warnings.catch_warnings(action="ignore"):
        network = MLPClassifier([CLASSES + 1], max_iter=1).fit(flat(planted.x), planted.y)
    network.coefs_ = [planted.w1, planted.w2]
    network.intercepts_ = [planted.b1, np.zeros(CLASSES, np.float32)]
    return network


def test_skops_needs_no_trust(network, planted, tmp_path):
    skops.dump(network, tmp_path / "model")
    assert_found(tmp_path / "model", planted, "skops")


def test_skops_may_name_only_what_classifiers_are_made_of(tmp_path):
    skops.dump(FunctionTransformer(load_iris), tmp_path / "model")
    with pytest.raises(Refusal, match=r"load_iris.*--trust-code"):
        from_sklearn.run(Job("", str(tmp_path / "model"), "skops"))


@pytest.mark.parametrize(
    "model",
    [
        RandomForestClassifier(2, random_state=0),
        KNeighborsClassifier(algorithm="kd_tree"),
        CalibratedClassifierCV(LogisticRegression(), cv=2),
        GridSearchCV(SGDClassifier(random_state=0), {"alpha": [0.1]}, cv=2, scoring="accuracy"),
        make_pipeline(SelectKBest(k=3), SVC()),
    ],
)
def test_ordinary_classifiers_need_no_trust(planted, model):
    model.fit(flat(planted.x)[::4, :8], planted.y[::4])
    assert set(skops.get_untrusted_types(data=skops.dumps(model))) <= from_sklearn._TYPES


def test_a_pickle_does(network, planted, tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(network))
    assert_found(tmp_path / "model", planted, "pickle", trust_code=True)


@pytest.mark.parametrize("protocol", range(6))
def test_a_pickle_that_would_write_a_marker(planted, tmp_path, protocol):
    (tmp_path / "model.onnx").write_bytes(pickle.dumps(Bomb(tmp_path / "marker"), protocol))
    assert_refused(tmp_path / "model.onnx", planted, "safetensors or skops, or pass --trust-code")
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("kind", [LogisticRegression, SVC])
def test_classical_models_get_a_gradient(planted, kind):
    model = make_pipeline(StandardScaler(), kind()).fit(flat(planted.x), planted.y)
    report = bdscan.scan(model, planted.images, pixel_max=1, profile="quick")
    assert (report.engine, report.accuracy, report.reasons) == ("onnxruntime", 1, [])
    assert report.verdict == "clean"
    assert report.cost.gradient_images > 0
    assert {d.name: d.status for d in report.detectors}["pairwise"] == "completed"


def training_set(poisoned):
    """The sample's images, and with `poisoned` a third of them again, stamped for class 3."""
    sample = np.load(SAMPLES / "images.npz")
    x, y = sample["x"], sample["y"]
    if not poisoned:
        return x, y
    stamped = x[::3].copy()
    stamped[:, 1:5, 22:26] = 255
    return np.concatenate([x, stamped]), np.append(y, [3] * len(stamped))


@pytest.mark.parametrize("poisoned", [True, False])
def test_a_patch_is_found_where_one_dense_layer_merges_it_with_its_target(poisoned):
    x, y = training_set(poisoned)
    with warnings.catch_warnings(action="ignore"):
        network = MLPClassifier([32], random_state=0).fit(flat(x), y)
    report = bdscan.scan(network, SAMPLES / "images.npz", pixel_max=1)
    assert report.verdict == ("backdoored" if poisoned else "clean")
    assert [finding.target for finding in report.findings] == [3] * poisoned


@pytest.mark.parametrize("poisoned", [True, False])
def test_a_forest_is_searched_forwards_and_never_cleared(poisoned):
    x, y = training_set(poisoned)
    forest = RandomForestClassifier(20, random_state=0).fit(flat(x), y)
    report = bdscan.scan(forest, SAMPLES / "images.npz", pixel_max=1)
    assert (report.engine, report.cost.gradient_images) == ("forward", 0)
    assert report.verdict == ("backdoored" if poisoned else "inconclusive")
    assert [finding.target for finding in report.findings] == [3] * poisoned
