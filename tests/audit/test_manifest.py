"""Manifests as people and spreadsheets save them."""

import pytest

from bdscan import ScanError, Settings
from bdscan.audit.sources import Entry, entries

CSV = 'model,images,mean,pixel_max\nä.onnx,i,"0.5,0.4,0.3",1\nb/c.onnx,i,,\n'
TABS = "Model\tImages\tMean\tPixel Max\nä.onnx\ti\t0.5,0.4,0.3\t1.0\nb\\c.onnx\ti\n"
TITLED = "Our models;;\n\nMODEL;images;mean;pixel-max\nä.onnx;i;0.5 0.4 0.3;1\n;;;\nb/c.onnx; i ;\n"
JSON = """[{"model": "ä.onnx", "images": "i", "mean": [0.5, 0.4, 0.3], "pixel_max": 1},
{"model": "b/c.onnx", "images": "i", "mean": null, "label": "clean"}]"""
TOML = """images = "i"
[[models]]
model = "ä.onnx"
mean = [0.5, 0.4, 0.3]
pixel-max = 1
[[models]]
model = "b/c.onnx"
"""
SAME = {
    "plain.csv": CSV.encode(),
    "excel.csv": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode.txt": TABS.encode("utf-16"),
    "titled.csv": TITLED.encode(),
    "list.json": JSON.encode(),
    "tables.toml": TOML.encode(),
}


def read(folder, name, content):
    (folder / name).write_bytes(content)
    return entries(str(folder / name), None, Settings(), folder / "out")


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_entries(tmp_path, name):
    assert read(tmp_path, name, SAME[name]) == [
        Entry(
            str(tmp_path / "ä.onnx"), tmp_path / "i", Settings(mean=(0.5, 0.4, 0.3), pixel_max=1)
        ),
        Entry(str(tmp_path / "b/c.onnx"), tmp_path / "i", Settings()),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "Line 2 .* is not UTF-8"),
        (b"a.onnx,i\n", "no header"),
        (b"model,imges\na,i\n", "Did you mean `images`"),
        (b"model\na\n", "has no images"),
        (b"model,images\n", "holds no model"),
        (b"model,images,mean\na,i,0.5,0.4,0.3\n", "more cells than the header"),
        (b"model;images;mean\na;i;0,5\n", "decimal comma"),
        (b"model,images,Images\na,i,j\n", "column twice"),
        (b"model,images,layout\na,i,round\n", "`layout` in row 1"),
        (b'model,images\n"a,i\nb,i\n', "Cannot read the manifest"),
    ],
)
def test_what_is_ambiguous_names_its_cause(tmp_path, content, message):
    with pytest.raises(ScanError, match=message):
        read(tmp_path, "m.csv", content)


def test_a_manifest_can_neither_grant_trust_nor_weaken_the_scan(tmp_path):
    [entry] = read(tmp_path, "m.csv", b"model,images,trust_code,alpha\na,i,true,1e-9\n")
    assert entry.settings == Settings()
