"""With trust no list is consulted, so the confinement is all that stops the model's code."""

import pickle
import socket

import pytest

from bdscan import ScanError
from bdscan.support import confinement
from tests.models.checks import delivered

pytest.importorskip("joblib", reason="the sklearn extra is not installed")
pytestmark = pytest.mark.skipif(not confinement.status()[0], reason=confinement.status()[1])

ATTEMPTS = """
import socket
attempts = dict(
    scratch=lambda: open("own", "w"),
    write=lambda: open({marker!r}, "w"),
    read=lambda: open({secret!r}).read(),
    connect=lambda: socket.create_connection(("127.0.0.1", {port}), 5),
)
done = []
for name, attempt in attempts.items():
    try:
        attempt()
        done.append(name)
    except PermissionError:
        pass
raise RuntimeError("could: " + " ".join(done) + ".")
"""


class Code:
    def __init__(self, source):
        self.source = source

    def __reduce__(self):
        return exec, (self.source, {})


@pytest.mark.parametrize("confined", [True, False])
def test_a_converter_cannot_write_read_or_connect(tmp_path, monkeypatch, confined):
    for name in ("work", "other"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv(confinement.SWITCH, "0" if confined else "1")
    marker, secret = tmp_path / "work" / "marker", tmp_path / "other" / "secret"
    secret.write_text("secret")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        source = ATTEMPTS.format(marker=str(marker), secret=str(secret), port=port)
        (tmp_path / "other" / "model").write_bytes(pickle.dumps(Code(source)))
        could = "scratch" if confined else "scratch write read connect"
        with pytest.raises(ScanError, match=rf"could: {could}\."):
            delivered(tmp_path / "other" / "model", trust_code=True)
    assert marker.exists() != confined
