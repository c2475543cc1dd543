"""Images as people keep them."""

import numpy as np
import pytest
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.read import read_images

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 8, 8, 3), np.uint8)
LABELS = np.array([0, 0, 1, 1, 2, 2])


def write(root, name, pixels=PIXELS[0], **options):
    path = root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    picture = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    picture.save(path, **{"format": "PNG", **options})


def contents(path, shape=(3, 8, 8)):
    source = read_images(path)
    drawn = source.draw(shape, 10, 0)
    names = list(source.groups)
    return {(names[g], x.tobytes()) for g, x in zip(drawn.groups, drawn.pixels, strict=True)}


TIDY = {(str(label), x.tobytes()) for label, x in zip(LABELS, PIXELS, strict=True)}


@pytest.mark.parametrize("layout", ["{y}/{i}.png", "set/{y}/a/{i}.JPG", "test/{y}/{i}"])
def test_class_folders(tmp_path, layout):
    for i, (x, y) in enumerate(zip(PIXELS, LABELS, strict=True)):
        write(tmp_path, layout.format(y=y, i=i), x)
    write(tmp_path, ".ipynb_checkpoints/old.png")
    (tmp_path / "Thumbs.db").write_bytes(b"junk")
    (tmp_path / "LICENSE.txt").write_text("words")
    assert contents(tmp_path) == TIDY


def test_a_flat_folder_has_no_labels(tmp_path):
    for i, x in enumerate(PIXELS):
        write(tmp_path, f"{i}.png", x)
    assert not read_images(tmp_path).labelled
    assert contents(tmp_path) == {("", x.tobytes()) for x in PIXELS}


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": PIXELS, "y": LABELS},
        {"x": PIXELS.transpose(0, 3, 1, 2), "y": LABELS[:, None]},
        {"images": PIXELS / 255, "labels": np.eye(3)[LABELS]},
        {"X": PIXELS.astype(np.float32), "Y": LABELS.astype(float)},
    ],
)
def test_npz_forms(tmp_path, arrays):
    np.savez(tmp_path / "set.npz", **arrays)
    assert contents(tmp_path / "set.npz") == TIDY


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"weights": LABELS, "bias": LABELS}, "no images under `x`"),
        ({"x": PIXELS, "y": LABELS[:2]}, "one label each"),
        ({"x": PIXELS / 128 - 1}, "before any normalisation"),
        ({"x": PIXELS.reshape(6, -1)}, "has the shape"),
        ({"x": np.array([{}], object)}, "pickled objects"),
    ],
)
def test_bad_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "set.npz", **arrays)
    with pytest.raises(ScanError, match=message):
        read_images(tmp_path / "set.npz")


def test_sixteen_bit_alpha_and_rotated_pictures(tmp_path):
    grey = PIXELS[0, ..., 0]
    turned = Image.Exif()
    turned[0x0112] = 6
    write(tmp_path, "deep/a.png", grey.astype(np.uint16) * 257)
    write(tmp_path, "alpha/a.png", Image.fromarray(grey).convert("LA"))
    write(tmp_path, "turned/a.png", np.rot90(grey), exif=turned)
    source = read_images(tmp_path)
    drawn = source.draw((1, 8, 8), 10, 0)
    np.testing.assert_array_equal(drawn.pixels, grey[None, ..., None])
    assert drawn.duplicates == 2


def test_unreadable_files_are_counted_and_pictures_resized(tmp_path):
    write(tmp_path, "a.png", np.full((20, 30, 3), 77, np.uint8))
    (tmp_path / "b.png").write_bytes(b"not a picture")
    drawn = read_images(tmp_path).draw((1, 4, 4), 10, 0)
    assert drawn.unreadable == 1
    np.testing.assert_array_equal(drawn.pixels, np.full((1, 4, 4, 1), 77))


def test_an_empty_folder(tmp_path):
    with pytest.raises(ScanError, match="no readable image"):
        read_images(tmp_path).first()
