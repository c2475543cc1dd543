import gzip
import io
import tarfile
import zipfile

import pytest

from bdscan.errors import ScanError
from bdscan.support import archives, limits


def tar(path, members):
    """A text is the target of a link."""
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members:
            item = tarfile.TarInfo(name)
            if isinstance(content, str):
                item.type, item.linkname, content = tarfile.SYMTYPE, content, b""
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return path


def gzipped(path, members):
    path.write_bytes(gzip.compress(members[0][1]))
    return path


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.mark.parametrize("make", [tar, zipped])
@pytest.mark.parametrize("name", ["../marker", "a/../../marker", "..\\marker", "C:/marker"])
def test_nothing_is_written_outside_the_folder(tmp_path, folder, make, name):
    with pytest.raises(ScanError, match="outside its folder"):
        archives.unpack(make(tmp_path / "a", [(name, b"")]), folder)
    assert not (tmp_path / "marker").exists()


def test_links_become_copies_or_are_left_out(tmp_path, folder):
    (tmp_path / "secret").write_text("secret")
    members = [("s/model", "../blobs/0"), ("blobs/0", b"weights"), ("out", "../secret")]
    assert archives.unpack(tar(tmp_path / "a", members), folder) == ["out"]
    assert (folder / "s" / "model").read_bytes() == b"weights"
    assert not any(path.is_symlink() for path in folder.rglob("*"))


def test_one_file_cannot_hide_behind_another(tmp_path, folder):
    with pytest.raises(ScanError, match="twice"):
        archives.unpack(tar(tmp_path / "a", [("m", b"1"), ("./m", b"2")]), folder)


@pytest.mark.parametrize("make", [tar, zipped, gzipped])
def test_bombs_are_refused(tmp_path, folder, make, monkeypatch):
    monkeypatch.setattr(limits, "_SMALL", 1000)
    with pytest.raises(ScanError, match="would unpack to"):
        archives.unpack(make(tmp_path / "a", [("m", bytes(2**21))]), folder)
    assert not any(folder.iterdir())


@pytest.mark.parametrize("make", [tar, zipped, gzipped])
def test_a_cut_archive_is_named(tmp_path, folder, make):
    path = make(tmp_path / "a", [("m", str(list(range(9999))).encode())])
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ScanError, match="cut off or damaged"):
        archives.unpack(path, folder)
