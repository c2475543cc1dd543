"""Labels from a table of files, and from folders under splits."""

import json
import shutil

import pytest

from bdscan.errors import ScanError
from bdscan.images.read import files_of, open_inputs
from tests.images.sets import TIDY, X, Y, lay_out, read


def table(head, row):
    return head + "".join(row.format(i=i, y=y, j=11 - i) + "\n" for i, y in enumerate(Y))


PLAIN = table("image,label\n", "{i:03}.png,{y}")
FORMS = {
    "plain": PLAIN,
    "no heading": table("", "{i:03}.png {y}"),
    "no endings, zeros lost": table("id,label\n", "{i},{y}.0"),
    "numpy": table("", "{i:03}.png {y:.18e}"),
    "running number": table(",Label,File Name,width\n", "{j},{y},{i:03}.png,8"),
    "spreadsheet": table("sep=;\nMy images;;\n;;\nfile;class;\n", '"{i:03}.PNG"; {y} ;\r\n;;'),
    "other machine": table("path\tdiagnosis\n", "C:\\data\\train\\{i:03}.png\t{y}"),
    "odd heading": table("file,kind of thing\n", "train/{i:03}.png,{y}"),
    "markdown": table("| file | label |\n| --- | --- |\n", "| {i:03}.png | {y} |"),
    "json lines": table("", '{{"file_name": "{i:03}.png", "label": {y}, "size": 8}}'),
    "json": json.dumps({f"{i:03}.png": int(y) for i, y in enumerate(Y)}),
    "one-hot": "file,0,1,2\n"
    + "".join(
        f"{i:03}.png,{+(y == 0)},{+(y == 1)},{+(y == 2)}\n" for i, y in enumerate(Y.tolist())
    ),
}


@pytest.fixture
def kaggle(tmp_path):
    lay_out(tmp_path, "train/{i:03}.png")
    return tmp_path


@pytest.mark.parametrize("form", FORMS)
def test_found_inside_found_beside_or_named(kaggle, form):
    (path := kaggle / "train.csv").write_text(FORMS[form], "utf-8-sig")
    for images, labels in [(kaggle, None), (kaggle / "train", None), (kaggle, path), (path, None)]:
        assert read(images, labels)[0] == TIDY
    assert path in files_of(kaggle / "train")


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_in_an_archive(kaggle, kind, tmp_path_factory):
    (kaggle / "train.csv").write_text(PLAIN)
    archive = shutil.make_archive(tmp_path_factory.mktemp("packed") / "set", kind, kaggle)
    assert read(archive)[0] == TIDY


def test_test_pictures_with_the_same_names_take_no_labels(kaggle):
    lay_out(kaggle, "test/{i:03}.png", x=255 - X)
    (kaggle / "trainLabels.csv").write_text(PLAIN)
    (kaggle / "sample_submission.csv").write_text(table("image,label\n", "{j:03}.png,{y}"))
    found, notes = read(kaggle)
    assert found == TIDY
    assert "12 file(s) have no label" in notes
    assert not open_inputs(kaggle / "test").source.labelled


def test_an_imagefolder_with_metadata_in_each_split(tmp_path):
    for split, rows in (("train", range(6)), ("test", range(6, 12))):
        lay_out(tmp_path, split + "/{i}.png", rows)
        lines = [json.dumps({"file_name": f"{i}.png", "label": int(Y[i])}) for i in rows]
        (tmp_path / split / "metadata.jsonl").write_text("\n".join(lines))
    assert read(tmp_path)[0] == TIDY


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN + "000.png,2\n", "Line 14 .* second label"),
        (PLAIN + "000.png,0,heron\n", "Line 14 .* more cells"),
        (table("file,a,b\n", "{i:03}.png,{y},x{y}"), "which column"),
        (PLAIN + "caf\xe9.png,0\n", "Line 14 of train.csv is not UTF-8"),
        (PLAIN.replace("003.png,0", "003.png,#DIV/0!"), "Line 5 .* among class numbers"),
        (table("file,label\n", "{i:03}.png,cat"), "fewer than two classes"),
    ],
)
def test_an_unusable_table_is_an_error_if_named_and_a_note_if_found(kaggle, content, cause):
    (path := kaggle / "train.csv").write_text(content, "cp1252")
    with pytest.raises(ScanError, match=cause) as caught:
        read(kaggle, path)
    assert str(caught.value) in read(kaggle)[1]


def test_a_table_of_other_files_is_reported(kaggle):
    (path := kaggle / "train.csv").write_text(table("file,label\n", "other{i}.png,{y}"))
    assert "No labels were taken from train.csv" in read(kaggle)[1]
    with pytest.raises(ScanError, match="no file of the images"):
        read(kaggle, path)


def test_an_unrelated_table_beside_the_images_is_no_part_of_them(kaggle):
    (kaggle / "models.csv").write_text("model,images\n")
    assert kaggle / "models.csv" not in files_of(kaggle / "train")


def test_numbered_class_names_are_no_table_of_numbered_files(kaggle):
    (path := kaggle / "names.csv").write_text("0,cat\n1,dog\n2,eel\n")
    inputs = open_inputs(kaggle, path)
    assert (inputs.names[2], inputs.source.labelled) == ("eel", False)


@pytest.mark.parametrize(
    "splits",
    [("training_set", "test_set"), ("seg_train/seg_train", "Valid"), ("first", "second")],
)
def test_splits_under_any_name(tmp_path, splits):
    lay_out(tmp_path, splits[0] + "/{y}/{i}.png", range(6))
    lay_out(tmp_path, splits[1] + "/{y}/{i}.png", range(6, 12))
    assert read(tmp_path) == (TIDY, "")


def test_a_large_split_without_labels_does_not_hide_those_of_another(tmp_path):
    lay_out(tmp_path, "train/{y}/{i}.png")
    for copy in "ab":
        lay_out(tmp_path, "test/" + copy + "{i}.png")
    assert read(tmp_path)[0] == TIDY


def test_a_class_called_train(tmp_path):
    lay_out(tmp_path, "train/{i}.png", range(6))
    lay_out(tmp_path, "bus/{i}.png", range(6, 12))
    assert list(open_inputs(tmp_path).source.groups) == ["bus", "train"]


def test_synsets_in_file_names_are_used_once_a_labels_file_lists_them(tmp_path):
    lay_out(tmp_path, "flat/n0000000{y}_{i}.JPEG")
    assert "synsets in the file names were not used" in read(tmp_path / "flat")[1]
    (path := tmp_path / "synsets.txt").write_text("n00000000 a\nn00000001 b\nn00000002 c\n")
    assert {(label[-1], x) for label, x in read(tmp_path / "flat", path)[0]} == TIDY
