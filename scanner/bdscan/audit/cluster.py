"""Run an audit's scans on Dask workers, which need not share a disk with us."""

import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

from bdscan.audit import isolation
from bdscan.audit.inputs import build
from bdscan.errors import ScanError, first_line
from bdscan.gate.inputs import Input, Inputs, of_images, of_model
from bdscan.models.resolve import Fetched
from bdscan.report.model import Report
from bdscan.settings import Settings
from bdscan.support.extras import how_to_install

_WAIT_SECONDS = 30
# Long enough for Dask or a batch system to start a lost worker again.
_SECONDS_WITHOUT_WORKERS = 120.0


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
        if any(
            not link.resolve().is_relative_to(item.root.resolve())
            for link in item.links
            if link.is_dir()
        ):
            raise ScanError(f"{item.root} links to a folder elsewhere. Audit it on one machine.")
        root, *paths = (Path(os.path.abspath(path)) for path in (item.root, *item.members))  # noqa: PTH100
        base = os.path.commonpath([root.parent, *(path.parent for path in paths)])
        content = {
            path.relative_to(base).as_posix(): path.read_bytes()
            for path in paths
            if not path.is_dir()
        }
        return cls(root.relative_to(base).as_posix(), content)

    def unpack(self, folder: Path) -> Path:
        for name, content in self.content.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder / self.name


@dataclass(frozen=True)
class _Order:
    fetched: Fetched
    settings: Settings
    allowed: isolation.Limits
    build: str
    names: tuple[str, ...]
    """What the user calls each parcel."""


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _on_a_worker(order: _Order, *parcels: _Parcel | None) -> Report:
    if build() != order.build:
        reason = (
            f"A worker has bdscan {build()}, not {order.build}. Install the same one everywhere."
        )
        return Report.failed(order.fetched.name, reason)
    with tempfile.TemporaryDirectory(prefix="bdscan-") as folder:
        paths = [p.unpack(Path(folder, str(i))) if p else None for i, p in enumerate(parcels)]
        model, images, labels, baseline = paths
        assert model
        inputs = Inputs(
            replace(order.fetched, path=model),
            of_model(model),
            of_images(images) if images else None,
            Input(labels, (labels,)) if labels else None,
            of_model(baseline) if baseline else None,
        )
        report = isolation.run(inputs, order.settings, order.allowed)
    reasons = report.reasons
    for path, name in zip(paths, order.names, strict=True):
        reasons = [reason.replace(str(path), name) if path else reason for reason in reasons]
    return report.model_copy(update={"reasons": reasons})


class Cluster:
    def __init__(self, client: Any, allowed: isolation.Limits) -> None:
        self._client, self._allowed = client, allowed
        self._held: dict[Input, Any] = {}
        self._lock = threading.Lock()
        self._asked = self._last_worker = time.monotonic()
        self.slots = max(4, 2 * sum(client.nthreads().values()))
        """Twice the workers, so that none waits for its next model."""

    def _shared(self, item: Input) -> Any:
        """Images travel once. As a task's result they outlive the worker that holds them."""
        with self._lock:
            if item not in self._held:
                key = f"images-{uuid4().hex}"
                self._held[item] = self._client.submit(_keep, _Parcel.of(item), key=key)
            return self._held[item]

    def _check_workers(self) -> None:
        """Dask itself would keep a task for ever."""
        with self._lock:
            if time.monotonic() - self._asked > 2:
                self._asked = time.monotonic()
                self._last_worker = self._asked if self._client.nthreads() else self._last_worker
            if self._asked - self._last_worker > _SECONDS_WITHOUT_WORKERS:
                raise ConnectionError(f"it has had no worker for {_SECONDS_WITHOUT_WORKERS:g} s")

    def run(self, inputs: Inputs, settings: Settings, stop: threading.Event) -> Report:
        others = inputs.images, inputs.labels, inputs.baseline
        names = inputs.fetched.name, *(str(item and item.root) for item in others)
        order = _Order(inputs.fetched, settings, self._allowed, build(), names)
        parcels = _Parcel.of(inputs.model), *(item and self._shared(item) for item in others)
        try:
            self._check_workers()
            future = self._client.submit(_on_a_worker, order, *parcels, key=f"scan-{uuid4().hex}")
            done = threading.Event()
            future.add_done_callback(lambda _: done.set())
            while not done.wait(0.5):
                if stop.is_set() or self._client.status != "running":
                    raise ConnectionError("the connection ended")
                self._check_workers()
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
