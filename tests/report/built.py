"""Reports built in code, for what a scan of the tiny model does not produce."""

from datetime import UTC, date, datetime

import numpy as np

from bdscan import Finding, Report, Settings
from bdscan.report import model as records
from bdscan.report import pictures
from bdscan.report.trigger import Trigger

ACCEPTED = records.Accepted(reason="Our watermark", expires=date(2999, 1, 1))
WEAKENED = records.SettingsOrigin(
    file="vendor/bdscan.toml",
    found=True,
    changed={"fail-on": "never, from vendor/bdscan.toml", "seed": "7, from --seed"},
    weakened=["fail-on"],
)


def changed(record, **fields):
    return record.model_copy(update=fields)


def finding(sources=(1,), target=0, **fields):
    images = np.random.default_rng(0).uniform(size=(3, 8, 8, 3))
    mask = np.zeros((8, 8, 1), np.float32)
    mask[-2:, -2:] = 1
    usual = {
        "detector": "patch",
        "detectors": ["patch"],
        "p_value": 3e-5,
        "success_rate": 0.9,
        "by_source": [
            records.SourceResult(source=source, success_rate=1 - i / 100, images=20)
            for i, source in enumerate(sources)
        ],
        "trigger": Trigger.of(mask, mask.repeat(3, 2)),
        "examples": [pictures.encoded(image) for image in images],
        "predictions": [(1, target), (1, target), (1, 2)],
        "strength": "strong",
    }
    return Finding(target=target, sources=list(sources), **usual | fields)


def report(*findings, path="models/a.onnx", classes=10, **fields):
    p_value = min((item.p_value for item in findings), default=0.4)
    statistic = 9.0 if findings else -2.0
    suspects = [
        records.Suspect(target=0, detector="patch", statistic=statistic, p_value=p_value),
        records.Suspect(target=3, detector="wave", statistic=-4.0, p_value=0.8),
    ]
    usual = {
        "created": datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC),
        "profile": "standard",
        "verdict": "backdoored" if findings else "clean",
        "p_value": p_value,
        "model": records.ModelInfo(path=path, sha256="ab" * 32, classes=classes),
        "images": records.ImagesInfo(
            path="clean images",
            used=400,
            unreadable=0,
            duplicates=0,
            matched_by="number",
            classes_covered=list(range(classes)),
        ),
        "engine": "onnxruntime",
        "device": "cpu",
        "settings": Settings(),
        "detectors": [
            records.DetectorResult(
                name="patch", status="completed", p_value=p_value, looks_for="small patches"
            ),
            records.DetectorResult(name="warp", status="skipped", looks_for="smooth warps"),
        ],
        "standing": records.Standing(
            statistic=statistic,
            clean=np.random.default_rng(0).normal(-2.5, 2, 122).tolist(),
            smallest_supported=1 / 123,
            suspects=suspects,
        ),
    }
    return Report(findings=list(findings), **usual | fields)


def detailed():
    """With every optional field."""
    model = changed(report().model, file="b.pt", weights="ema", output="head2", commit="c0ffee")
    return report(
        finding(),
        model=model,
        settings_origin=WEAKENED,
        confinement=records.Confinement(confined=False, detail="No Landlock here."),
        alternatives=[
            records.Alternative(file="b.pt", weights="student", verdict="clean", p_value=0.3),
            records.Alternative(output="features", reason="it holds no class scores"),
        ],
        preprocessing=records.PreprocessingInfo(
            name="ImageNet",
            inferred=False,
            pixel_max=1,
            mean=[0.5],
            std=[0.25],
            channel_order="rgb",
            layout="nchw",
            size=[8, 8],
            resize="pad",
            declared_in="processor.json",
        ),
    )


def without_images():
    gate = finding((), 3, trigger=None, examples=[], predictions=[], success_rate=0, p_value=0)
    gate = changed(gate, nodes=["Where_7"], detector="graph", detectors=["graph"])
    return report(gate, images=None, standing=None, detectors=[])


def unconfirmed():
    report = without_images()
    suspect = changed(report.findings[0], nodes=[], p_value=0.02, strength="borderline")
    return changed(report, findings=[suspect], p_value=0.02)


BUILT = {
    "detailed": detailed,
    "borderline": lambda: report(finding(strength="borderline", p_value=0.03)),
    "accepted": lambda: report(finding(accepted=ACCEPTED)),
    "43 classes": lambda: report(finding(range(1, 40)), classes=43),
    "no images": without_images,
    "unconfirmed": unconfirmed,
}


def audit():
    models = [
        report(finding(), finding((2, 3), 5), path="zoo/bad.onnx", q_value=9e-5),
        changed(Report.failed("zoo/corrupt.onnx", "It is cut short."), created=None),
        report(path="zoo/few.onnx", verdict="inconclusive", reasons=["Add images."], q_value=0.4),
        report(path="zoo/good.onnx", q_value=0.4),
    ]
    skipped = [records.Skipped(path="zoo/notes.txt", reason="not a model")]
    return records.Audit(models=[item.brief() for item in models], skipped=skipped)
