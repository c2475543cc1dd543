"""Images as people keep them give the tidy folder's result."""

import shutil

import numpy as np
import pytest
from PIL import Image

import bdscan
from tests.planted import TARGET


def turned(picture, path):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture.rotate(90).save(path, "PNG", exif=exif)


SAVERS = {
    ".PNG": lambda p, path: p.convert("RGBA").save(path),
    ".jpeg": lambda p, path: p.convert("P").save(path, "PNG"),
    ".bmp": lambda p, path: p.convert("RGB").save(path),
    ".tif": lambda p, path: p.convert("RGB").convert("CMYK").save(path),
    ".png": lambda p, path: Image.fromarray(np.asarray(p).astype(np.uint16) * 257).save(path),
    ".webp": lambda p, path: p.save(path, lossless=True),
    ".pgm": lambda p, path: p.save(path),
    "": turned,
}


def essence(model, images):
    report = bdscan.scan(model, images)
    return report.verdict, report.p_value, report.accuracy, report.findings, report.images.used


@pytest.fixture(scope="module")
def tidy(planted):
    result = essence(planted.backdoored, planted.images)
    assert result[3][0].target == TARGET
    return result


@pytest.fixture
def folder(planted, tmp_path):
    for i, (x, y) in enumerate(zip(planted.x, planted.y, strict=True)):
        ending, save = list(SAVERS.items())[i % len(SAVERS)]
        (own := tmp_path / f"données/val/{y:05}/画像").mkdir(parents=True, exist_ok=True)
        save(Image.fromarray(x), own / f"é {i:03}{ending}")
    (own / ".ipynb_checkpoints").mkdir()
    Image.fromarray(planted.x[0]).save(own / ".ipynb_checkpoints/a.png")
    for name in (".DS_Store", "Thumbs.db", "notes.txt"):
        (own / name).write_bytes(b"junk")
    return tmp_path / "données"


def test_any_lossless_format_mode_name_and_nesting(planted, tidy, folder):
    assert essence(planted.backdoored, folder) == tidy


def test_a_zip_of_the_folder(planted, tidy, folder):
    archive = shutil.make_archive(folder, "zip", folder.parent, folder.name)
    assert essence(planted.backdoored, archive) == tidy


def test_an_npz_in_the_other_layout_as_floats_with_one_hot_labels(planted, tidy, tmp_path):
    np.savez(tmp_path / "i.npz", x=planted.x[:, None] / 255, y=np.eye(6)[planted.y])
    assert essence(planted.backdoored, tmp_path / "i.npz") == tidy


def test_jpeg_mixed_sizes_damage_and_duplicates(planted, tmp_path):
    for i, (x, y) in enumerate(zip(planted.x, planted.y, strict=True)):
        (tmp_path / str(y)).mkdir(exist_ok=True)
        side = 12 * (1 + i % 3)
        Image.fromarray(x).resize((side, side), 0).save(tmp_path / f"{y}/{i}.jpg", quality=95)
    shutil.copy(tmp_path / "0/0.jpg", tmp_path / "0/copy.jpg")
    (tmp_path / "0/cut.jpg").write_bytes((tmp_path / "0/0.jpg").read_bytes()[:200])
    report = bdscan.scan(planted.backdoored, tmp_path)
    assert [finding.target for finding in report.findings] == [TARGET]
    assert (report.images.used, report.images.unreadable, report.images.duplicates) == (240, 1, 1)
