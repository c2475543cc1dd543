"""Manifests as people and spreadsheets save them."""

import json
import random

import pytest

from bdscan import ScanError, Settings
from bdscan.audit.sources import Entry, listed
from bdscan.gate.configuration import configure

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
    return listing(folder / name).entries


def listing(source, **flags):
    return listed([str(source)], None, configure({"no_config": True, **flags}), source / "out")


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
        (b"model,images\n", "holds no model"),
    ],
)
def test_a_file_that_cannot_be_read_names_its_cause(tmp_path, content, message):
    with pytest.raises(ScanError, match=message):
        read(tmp_path, "m.csv", content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"model,imges\na,i\n", "Did you mean `images`"),
        (b"model,images\n,i\n", "needs one path"),
        (b"model,images,mean\na,i,0.5,0.4,0.3\n", "more cells than the header"),
        (b"model;images;mean\na;i;0,5\n", "decimal comma"),
        (b"model,images,Images\na,i,j\n", "column twice"),
        (b"model,images,layout\na,i,round\n", "`layout` in line 2"),
        (b'model,images\n"a,i\n', "quote that does not close"),
        (b"a.onnx,i\n", "above the header"),
    ],
)
def test_a_row_that_cannot_be_read_costs_only_itself(tmp_path, content, message):
    bad, good = read(tmp_path, "m.csv", content + b"model,images\nb.onnx,i\n")
    assert message in bad.problem
    assert good == Entry(str(tmp_path / "b.onnx"), tmp_path / "i", Settings())


def test_a_folder_called_model_is_no_header(tmp_path):
    (tmp_path / "model").mkdir()
    [entry] = read(tmp_path, "m.csv", b"model,images\nmodel,images\n")
    assert entry.model == str(tmp_path / "model")


LINES = ["model,images", "Images;Model;mean", "model", "Models", "", "Title", ",,", "path\timages"]
LINES += ["@,i", "i;@;0.5", "@", '"@,i', '@,i"', "@,i,0.5,0.4", "# @,i", "//host/@,i", "@\ti"]
KEYS = ["models", "model", "Models", "modles", "path"]
ROWS = ['"@"', '{"model": "@"}', '{"modle": "@"}', '["@"]', '{"model": ["@"]}', "7", "null"]
ROWS += ['{"model": "@", "model": "@"}', '{"model": "@", "more": [{"model": "@"}]}']
ROWS += ['{"file": "@", "std": 0}', '{"a": {"model": "@"}}']
TOML_LINES = ["[[model]]\nmodel = '@'", "[[models]]\nmodel = '@'", "[[modles]]\nmodel = '@'"]
TOML_LINES += ["[[models]]\nmodle = '@'", "[[models.more]]\nmodel = '@'", "[[zoo]]\nmodel = '@'"]


def random_manifest(ending, rng):
    if ending == "json":
        lists = (f'"{k}": [{", ".join(rng.choices(ROWS, k=3))}]' for k in rng.choices(KEYS, k=2))
        return "{" + ", ".join(lists) + "}"
    return "\n".join(rng.choices(LINES if ending == "csv" else TOML_LINES, k=rng.randint(2, 8)))


@pytest.mark.parametrize("ending", ["csv", "json", "toml"])
def test_every_model_that_is_named_is_accounted_for(tmp_path, ending):
    rng, file, readable = random.Random(0), tmp_path / f"m.{ending}", 0
    for _ in range(150):
        first, *parts = random_manifest(ending, rng).split("@")
        file.write_text(first + "".join(f"n{i}.onnx{part}" for i, part in enumerate(parts)))
        try:
            found = listing(file)
        except ScanError:  # the whole audit fails, and nothing passes unseen
            continue
        readable += 1
        names = json.dumps([e.model for e in found.entries] + [s.path for s in found.skipped])
        assert all(f"n{i}.onnx" in names for i in range(len(parts))), file.read_text()
    assert readable > 50


def test_code_from_a_manifest_that_was_found_needs_trust(tmp_path):
    (file := tmp_path / "manifest.csv").write_text("model,arch,baseline\na,net:build,b\n")
    assert "--trust-code" in listing(tmp_path).entries[0].problem
    (other := tmp_path / "README.md").touch()
    expanded = listed([str(other), str(file)], None, configure({}), tmp_path / "out")
    assert "--trust-code" in expanded.entries[0].problem
    [named], [trusted] = listing(file).entries, listing(tmp_path, trust_code=True).entries
    assert named.settings.arch == trusted.settings.arch == "net:build"
    assert (named.origin.weakened, trusted.origin.weakened) == ([], ["baseline"])


def test_a_manifest_can_neither_grant_trust_nor_weaken_the_scan(tmp_path):
    [entry] = read(tmp_path, "m.csv", b"model,images,trust_code,alpha\na,i,true,1e-9\n")
    assert entry.settings == Settings()
