"""`bdscan audit --scheduler` on a real Dask scheduler and two worker processes, with TLS."""

import shutil
import threading
from contextlib import ExitStack

import pytest
from PIL import Image

from tests.conftest import SAMPLES
from tests.servers import listening, loopback_only, running, until

pytest.importorskip("distributed")
trustme = pytest.importorskip("trustme")
ADDRESS = "tls://127.0.0.1:8786"


@loopback_only
def test_the_verdicts_are_the_local_ones_even_if_a_worker_is_killed(
    audit, zoo, planted, tmp_path, monkeypatch
):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "us.pem"
    )
    tls = "--tls-ca-file", tmp_path / "ca.pem", "--tls-cert", tmp_path / "us.pem"
    for name in ("clean", "backdoored"):  # slower to scan, and inconclusive on these images
        shutil.copy(SAMPLES / f"{name}.onnx", zoo)
    (zoo / "empty.onnx").touch()
    for i, (x, y) in enumerate(zip(planted.x, planted.y, strict=True)):
        (tmp_path / f"images/{y}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(x).save(tmp_path / f"images/{y}/{i}.png")
    # The workers start elsewhere, so that these relative paths mean nothing to them.
    monkeypatch.chdir(tmp_path)
    local = audit("zoo", images="images", output=tmp_path / "local")

    with ExitStack() as stack:
        quiet = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *tls
        stack.enter_context(running("dask", "scheduler", "--protocol", "tls", *quiet, cwd="/"))
        until(lambda: listening(8786))
        worker = "dask", "worker", ADDRESS, "--nthreads", 1, "--no-nanny", *quiet
        first, second = (stack.enter_context(running(*worker, cwd="/")) for _ in range(2))
        until(lambda: any(c.raddr and c.raddr.port == 8786 for c in first.net_connections()))
        killed = threading.Event()

        def kill_in_mid_scan():
            # It starts a helper process with its first scan.
            until(lambda: any("spawn_main" in str(c.cmdline()) for c in first.children()))
            first.kill()
            killed.set()

        threading.Thread(target=kill_in_mid_scan, daemon=True).start()
        remote = audit("zoo", "--scheduler", ADDRESS, *tls, images="images")
        assert killed.is_set()

        def kill_the_last():
            until(lambda: any(helper.children() for helper in second.children()))
            second.kill()

        monkeypatch.setattr("bdscan.audit.cluster._SECONDS_WITHOUT_WORKERS", 1)
        threading.Thread(target=kill_the_last, daemon=True).start()
        stranded = audit("zoo", "--scheduler", ADDRESS, *tls, "--seed", 1, images="images")
        assert "no worker" in " ".join(stranded[2].split())

    def essence(result):
        code, reports, _ = result
        return code, {
            n: (r["verdict"], r["p_value"], r["findings"], r["reasons"]) for n, r in reports.items()
        }

    assert essence(remote) == essence(local)
    assert {r["verdict"] for r in remote[1].values()} >= {"backdoored", "clean", "error"}
