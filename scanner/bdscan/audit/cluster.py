"""Run an audit's scans on Dask workers, which need not share a disk with us."""

import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

from bdscan.audit import isolation
from bdscan.audit.inputs import Input, Inputs, build
from bdscan.audit.sources import Entry
from bdscan.errors import ScanError, first_line
from bdscan.report.model import Report
from bdscan.support.extras import how_to_install

_WAIT_SECONDS = 30


@dataclass(frozen=True)
class Tls:
    ca_file: Path
    cert: Path
    key: Path | None


@dataclass(frozen=True)
class _Parcel:
    """An input's content. As a record it is opaque to Dask, which would search a dict for keys."""

    name: str
    content: dict[str, bytes]

    @classmethod
    def of(cls, item: Input) -> "_Parcel":
        root, name = item.root, item.root.absolute().name
        folder, prefix = (root, "input/") if root.is_dir() else (root.parent, "")
        paths = {prefix + file.relative_to(folder).as_posix(): file for file in item.members}
        return cls(prefix or name, {key: file.read_bytes() for key, file in paths.items()})

    def unpack(self, folder: Path) -> Path:
        for name, content in self.content.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder / self.name


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _on_a_worker(entry: Entry, allowed: isolation.Limits, wanted: str, *parcels: _Parcel) -> Report:
    if build() != wanted:
        reason = f"A worker has bdscan {build()}, not {wanted}. Install the same one everywhere."
        return Report.failed(entry.model, reason)
    with tempfile.TemporaryDirectory(prefix="bdscan-") as folder:
        model, images, *labels = (p.unpack(Path(folder, str(i))) for i, p in enumerate(parcels))
        settings = entry.settings.model_copy(update={"labels": next(iter(labels), None)})
        report = isolation.run(Entry(str(model), images, settings), allowed)
    reasons = [
        reason.replace(str(model), entry.model).replace(str(images), str(entry.images))
        for reason in report.reasons
    ]
    return report.model_copy(update={"reasons": reasons})


class Cluster:
    def __init__(self, client: Any, allowed: isolation.Limits) -> None:
        self._client, self._allowed = client, allowed
        self._held: dict[Input, Any] = {}
        self._lock = threading.Lock()
        self.slots = max(4, 2 * sum(client.nthreads().values()))
        """Twice the workers, so that none waits for its next model."""

    def _shared(self, item: Input) -> Any:
        """Images travel once. As a task's result they outlive the worker that holds them."""
        with self._lock:
            if item not in self._held:
                key = f"images-{uuid4().hex}"
                self._held[item] = self._client.submit(_keep, _Parcel.of(item), key=key)
            return self._held[item]

    def run(self, entry: Entry, inputs: Inputs, stop: threading.Event) -> Report:
        shared = [self._shared(item) for item in (inputs.images, inputs.labels) if item]
        arguments = entry, self._allowed, build(), _Parcel.of(inputs.model), *shared
        try:
            future = self._client.submit(_on_a_worker, *arguments, key=f"scan-{uuid4().hex}")
            done = threading.Event()
            future.add_done_callback(lambda _: done.set())
            while not done.wait(0.5):
                if stop.is_set() or self._client.status != "running":
                    raise ConnectionError("the connection ended")
            report: Report = future.result()
        except Exception as error:
            raise ScanError(
                f"The cluster could not scan it ({first_line(error)}). Run the audit again."
            ) from error
        return report


@contextmanager
def connect(address: str, tls: Tls | None, allowed: isolation.Limits) -> Iterator[Cluster]:
    try:
        distributed = import_module("distributed")
    except ImportError as error:
        raise ScanError(f"--scheduler needs Dask. {how_to_install('cluster')}") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        security = tls and distributed.Security(
            tls_ca_file=str(tls.ca_file),
            tls_client_cert=str(tls.cert),
            tls_client_key=tls.key and str(tls.key),
            require_encryption=True,
        )
        address = address if "://" in address else f"{'tls' if tls else 'tcp'}://{address}"
        client = distributed.Client(
            address, security=security, timeout=_WAIT_SECONDS, set_as_default=False
        )
    except Exception as error:
        raise ScanError(
            f"Cannot reach the scheduler {address} ({first_line(error)}). Check the address and"
            " the --tls flags."
        ) from error
    if address.startswith("tcp") and urlsplit(address).hostname not in ("127.0.0.1", "localhost"):
        logging.getLogger("bdscan").warning("Without TLS, anyone who reaches Dask can run code.")
    try:
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except Exception as error:
            raise ScanError(f"{address} has no worker. Start one with `dask worker`.") from error
        yield Cluster(client, allowed)
    finally:
        client.close()
