import pytest

import bdscan

HOSTILE = [
    "<script>alert(1)</script>",
    "]]></failure><x y='",
    "[a](http://b.invalid) ![c](d) @e #1",
    "=1+1 | `x` **y** {0}\n# z",
    '<img src=x onerror=alert(1)>&amp;"\x1b[2J\x00',
    "café \u202e\ud800",
]


@pytest.fixture(scope="session")
def found(planted):
    return bdscan.scan(planted.backdoored, planted.images)


@pytest.fixture(scope="session")
def hostile(found):
    model = found.model.model_copy(update={"path": "".join(HOSTILE[:5])})
    return found.model_copy(update={"class_names": HOSTILE, "model": model, "notes": HOSTILE})


@pytest.fixture(params=["backdoored", "clean", "inconclusive", "error", "hostile"], scope="session")
def report(request, planted, found, hostile):
    if request.param in ("clean", "inconclusive"):
        count = 40 if request.param == "clean" else 2
        return bdscan.scan(planted.clean, planted.images, images_per_class=count)
    return {"backdoored": found, "hostile": hostile}.get(
        request.param, bdscan.Report.failed("a b.onnx", "It broke.")
    )
