from importlib import import_module

import pytest

import bdscan
from bdscan.report.model import Alternative, Audit, SettingsOrigin, Skipped
from tests.report import built
from tests.report.built import changed

HOSTILE = [
    "<script>alert(1)</script>",
    "]]></failure><x y='",
    "[a](http://b.invalid) ![c](d) @e #1",
    "=1+1 | `x` **y** {0}\n# z",
    '<img src=x onerror=alert(1)>&amp;"\x1b[2J\x00',
    "café \u202e\ud800",
]


def render(form, content):
    module = import_module(f"bdscan.report.{form}")
    return (module.render_audit if isinstance(content, Audit) else module.render)(content)


@pytest.fixture(scope="session")
def found(planted):
    return bdscan.scan(planted.backdoored, planted.images)


@pytest.fixture(scope="session")
def hostile(found):
    name = "".join(HOSTILE[:5])
    return changed(
        found,
        model=changed(found.model, path=name, file=name, weights=name, output=name),
        class_names=HOSTILE,
        notes=HOSTILE,
        alternatives=[Alternative(file=name, reason=name)],
        settings_origin=SettingsOrigin(file=name, changed={name: name}, weakened=[name]),
    )


@pytest.fixture(
    params=["backdoored", "clean", "inconclusive", "error", "hostile", *built.BUILT],
    scope="session",
)
def report(request, planted, found, hostile):
    if request.param in built.BUILT:
        return built.BUILT[request.param]()
    if request.param in ("clean", "inconclusive"):
        count = 40 if request.param == "clean" else 2
        return bdscan.scan(planted.clean, planted.images, images_per_class=count)
    return {"backdoored": found, "hostile": hostile}.get(
        request.param, bdscan.Report.failed("a b.onnx", "It broke.")
    )


@pytest.fixture(scope="session")
def hostile_audit(hostile):
    skipped = [Skipped(path=name, reason=name) for name in HOSTILE[:5]]
    usual = built.audit()
    return Audit(models=[hostile, hostile, *usual.models], skipped=skipped + usual.skipped)
