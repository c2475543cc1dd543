import numpy as np
import pytest

from bdscan.errors import ScanError
from bdscan.images.labels import read_labels
from bdscan.images.matching import Matcher

NAMES = {0: "cat", 1: "grey heron", 2: "café"}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("cat\ngrey heron\ncafé\n", "utf-8"),
        ("cat\r\n\r\n grey heron \r\ncafé", "utf-8-sig"),
        ("name\ncat\ngrey heron\ncafé\n", "utf-16"),
        ("My classes\nid;name\n2;café\n0;cat\n;\n1;grey heron\n", "utf-8"),
        ('"cat",0\n"grey heron",1\n"café",2\n', "utf-8"),
        ("0 cat\n1 grey heron\n2 café\n", "utf-8"),
        ("# saved by a spreadsheet\n0.0,cat\n1.0,grey\xa0heron\n2.0,café\n", "utf-8"),
        ('```json\n["cat", "grey heron", "café"]\n```', "utf-8"),
        ("cat, grey heron, café", "utf-8"),
        ('["cat", "grey heron", "café"]', "utf-8"),
        ('{"id2label": {"1": "grey heron", "0": "cat", "2": "café"}}', "utf-8"),
        ("{0: 'cat',\n 1: \"grey heron\",  # a bird\n 2: 'café'}", "utf-8"),
        ("CLASSES = ('cat', 'grey heron', 'café')", "utf-8"),
        ("names:\n  0: cat\n  1: 'grey heron'\n  2: café\n", "utf-8"),
        ('{"café": 2, "cat": 0, "grey heron": 1}', "utf-8"),
    ],
)
def test_forms_of_one_labels_file(tmp_path, text, encoding):
    (tmp_path / "labels").write_bytes(text.encode(encoding))
    assert read_labels(tmp_path / "labels") == NAMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cat\ncafé\n".encode("cp1252"), "Line 2 .* not UTF-8"),
        (b"1,cat\n2,dog\n", "Number the rows from 0"),
        (b"", "does not name"),
        (b'{"a": ', "Cannot read the labels"),
    ],
)
def test_ambiguous_labels_files(tmp_path, content, message):
    (tmp_path / "labels").write_bytes(content)
    with pytest.raises(ScanError, match=message):
        read_labels(tmp_path / "labels")


def match(groups, outputs, classes, names=None):
    """The matching when the model sends every image of group i to `outputs[i]`."""
    members = np.arange(len(groups)).repeat(10)
    return Matcher(groups, classes, names or {}).match(members, np.array(outputs)[members])


def test_numbers_are_numbers_not_words():
    matching = match(["00002", "1", "10"], [2, 1, 10], 11)
    assert (matching.method, matching.outputs.tolist()) == ("number", [2, 1, 10])


def test_names_follow_the_predictions():
    matching = match(["ant", "bee", "cow"], [2, 0, 1], 3)
    assert (matching.method, matching.outputs.tolist()) == ("predictions", [2, 0, 1])


def test_a_model_trained_on_alphabetical_numbers_overrules_them():
    groups = sorted(map(str, range(12)))
    matching = match(groups, range(12), 12)
    assert (matching.method, matching.outputs.tolist()) == ("predictions", list(range(12)))


def test_a_labels_file_is_never_overruled():
    matching = match(["Cat", "grey_heron"], [1, 0], 3, NAMES)
    assert (matching.method, matching.outputs.tolist(), matching.accuracy) == ("labels", [0, 1], 0)


def test_matching_single_images_proves_no_accuracy():
    assert Matcher(["a", "b"], 2, {}).match(np.array([0, 1]), np.array([1, 0])).accuracy == 0


@pytest.mark.parametrize(
    ("groups", "classes", "names", "message"),
    [
        (["a", "b", "c"], 2, {}, "3 classes and the model 2 outputs"),
        (["cat"], 5, NAMES, "3 names and the model 5"),
        (["cat", "dog"], 3, NAMES, "'dog' is not in the labels file"),
    ],
)
def test_mismatches(groups, classes, names, message):
    with pytest.raises(ScanError, match=message):
        Matcher(groups, classes, names)


@pytest.mark.parametrize(
    "text",
    [
        "n00000007 cat, true cat\nn00000003 heron\n",
        "n00000007\nn00000003\n",
        '{"0": ["n00000007", "cat"], "1": ["n00000003", "heron"]}',
    ],
)
def test_synset_folders_follow_their_list(tmp_path, text):
    (tmp_path / "labels").write_text(text)
    matching = match(["n00000003-heron", "n00000007"], [0, 1], 2, read_labels(tmp_path / "labels"))
    assert (matching.method, matching.outputs.tolist()) == ("labels", [1, 0])


def test_synset_folders_with_a_list_of_plain_names():
    matching = match(["n00000003", "n00000005", "n00000007"], [0, 1, 2], 3, NAMES)
    assert (matching.outputs.tolist(), matching.names) == ([0, 1, 2], NAMES)


@pytest.mark.parametrize("groups", [list(NAMES.values()), ["0", "1", "2"]])
@pytest.mark.parametrize(("outputs", "background"), [([1, 2, 3], 0), ([0, 1, 2], 3)])
def test_a_labels_file_may_leave_out_a_background_at_either_end(groups, outputs, background):
    matching = match(groups, outputs, 4, NAMES)
    assert (matching.accuracy, matching.names[background]) == (1, "background")
