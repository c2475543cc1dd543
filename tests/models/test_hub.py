"""`hf://`, against a Hub of the test's own on loopback."""

import hashlib
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bdscan import ScanError
from tests.models.checks import delivered
from tests.models.test_deliveries import backdoors, left, with_external_data

pytest.importorskip("huggingface_hub", reason="the hub extra is not installed")
OLD, NEW = "1" * 40, "2" * 40


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.path.partition("?")[0].partition("/owner/name")[2]
        _, kind, revision, name = [*(path or "/revision/main").split("/", 3), ""][:4]
        commit = {"main": NEW, "old": OLD}.get(revision, revision)
        files = self.server.commits.get(commit, {})
        if kind == "resolve":
            body = files.get(name)
        elif kind == "tree":
            entries = ({"type": "file", "path": n, "size": len(files[n]), "oid": n} for n in files)
            body = json.dumps(list(entries)).encode()
        else:
            listed = [{"rfilename": name} for name in files]
            body = json.dumps({"id": "owner/name", "sha": commit, "siblings": listed}).encode()
        self.send_response(200 if files and body else 404)
        self.send_header("X-Repo-Commit", commit)
        self.send_header("ETag", hashlib.sha256(body or b"").hexdigest())
        self.send_header("Content-Length", str(len(body or b"")))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body or b"")

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(planted, tmp_path, monkeypatch):
    with_external_data(planted.backdoored, tmp_path / "made" / "big.onnx", "big.onnx.data")
    old = {"onnx/model.onnx": planted.clean.read_bytes()}
    new = {f"onnx/{file.name}": file.read_bytes() for file in (tmp_path / "made").iterdir()}
    for name in [n for n in os.environ if n.startswith("HF_") or n.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.commits = {OLD: old, NEW: old | new}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))
        yield
        server.shutdown()


def test_every_variant_of_one_commit(hub, planted, monkeypatch):
    alone = delivered("hf://owner/name", weights="onnx/model.onnx")
    assert left(alone) == {"onnx/big.onnx": False}

    delivery = delivered("hf://owner/name")
    assert backdoors(delivery, planted) == {"onnx/model.onnx": False, "onnx/big.onnx": True}
    assert {model.commit for model in delivery.models} == {NEW}
    assert delivery.models[0].sha256 == alone.models[0].sha256

    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    assert backdoors(delivered("hf://owner/name"), planted) == backdoors(delivery, planted)


def test_a_revision(hub):
    for uri, options in (("hf://owner/name@old", {}), ("hf://owner/name", {"revision": OLD})):
        assert [model.commit for model in delivered(uri, **options).models] == [OLD]
    with pytest.raises(ScanError, match="disagree"):
        delivered("hf://owner/name@old", revision="main")
    with pytest.raises(ScanError, match="Check the name, the revision"):
        delivered("hf://owner/name@absent")
