"""scikit-learn classifiers and pipelines on flattened pixels, from skops, pickle or joblib."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdscan_converters.job import OPSET, Converted, Job, Refusal, probes

# Beyond the estimators and arrays that skops trusts by itself.
_TYPES = {"numpy.dtype", "collections.OrderedDict"} | {
    f"sklearn.{module}.{name}"
    for module, names in {
        "calibration": "_CalibratedClassifier _SigmoidCalibration _TemperatureScaling",
        "ensemble._hist_gradient_boosting.predictor": "TreePredictor",
        "feature_selection._univariate_selection": "chi2 f_classif",
        "linear_model._sgd_fast": "Hinge Log ModifiedHuber SquaredHinge",
        "metrics._classification": "accuracy_score balanced_accuracy_score f1_score log_loss",
        "metrics._dist_metrics": "EuclideanDistance64 ManhattanDistance64 MinkowskiDistance64",
        "metrics._scorer": "_PassthroughScorer _Scorer",
        "model_selection._split": "KFold ShuffleSplit StratifiedKFold StratifiedShuffleSplit",
        "neighbors._ball_tree": "BallTree",
        "neighbors._kd_tree": "KDTree",
        "neural_network._stochastic_optimizers": "AdamOptimizer SGDOptimizer",
        "tree._tree": "Tree",
        "utils._bunch": "Bunch",
    }.items()
    for name in names.split()
}


def live(model: Any, job: Job) -> Converted:
    from skl2onnx import to_onnx

    model = getattr(model, "best_estimator_", model)
    if not hasattr(model, "classes_"):
        raise Refusal(
            f"The file holds a {type(model).__name__}, not a fitted scikit-learn classifier. Ask"
            " for the model as ONNX."
        )
    x = probes((model.n_features_in_,))
    onnx = to_onnx(model, x[:1], target_opset={"": OPSET, "ai.onnx.ml": 3})
    scores = getattr(model, "predict_proba", None) or model.decision_function
    expected = scores(x)
    expected = np.stack([-expected, expected], 1) if expected.ndim == 1 else expected
    declared = {"names": [str(label) for label in model.classes_]}
    return Converted(onnx.SerializeToString(), x, [expected], declared=declared)


def run(job: Job) -> Converted:
    if job.kind == "skops":
        import skops.io

        unknown = skops.io.get_untrusted_types(file=job.path)
        for name in unknown:
            if name not in _TYPES:
                job.require_trust(f"the object {name}", "ONNX")
        return live(skops.io.load(job.path, trusted=unknown), job)
    job.require_trust("a pickle", "ONNX, safetensors or skops")
    import joblib

    job.allow_imports()
    model = joblib.load(job.path)
    if any(base.__module__.startswith("torch.nn") for base in type(model).__mro__):
        from bdscan_converters import from_torch

        return from_torch.live(model, job)
    return live(model, job)
