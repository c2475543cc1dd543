"""MLflow: fetch the model behind a `models:/` or `runs:/` URI, and record a verdict on it."""

import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError, first_line
from bdscan.support import files
from bdscan.support.extras import how_to_install

_QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    # The default of 7 waits four minutes for a server that is not there.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
}


def is_uri(model: object) -> bool:
    return isinstance(model, str) and model.startswith(("models:/", "runs:/"))


@contextmanager
def _mlflow(doing: str) -> Iterator[Any]:
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    try:
        mlflow = import_module("mlflow")
    except ImportError as error:
        raise ScanError(f"An MLflow URI needs MLflow. {how_to_install('mlflow')}") from error
    if not mlflow.is_tracking_uri_set():  # it would make an empty store in the working folder
        raise ScanError(f"Cannot {doing}: no MLflow server is named. Set MLFLOW_TRACKING_URI.")
    try:
        yield mlflow
    except ScanError:
        raise
    except Exception as error:
        raise ScanError(
            f"Cannot {doing} ({first_line(error)}). Check the URI, MLFLOW_TRACKING_URI and your"
            " permissions."
        ) from error


def pinned(uri: str) -> str:
    """An alias or a stage can move during a scan, and the verdict belongs to one version."""
    alias = re.fullmatch(r"models:/([^/]+)@([^/@]+)", uri)
    stage = re.fullmatch(r"models:/([^/]+)/([A-Za-z]+)", uri)
    with _mlflow(f"find {uri}") as mlflow:
        if alias:
            version = mlflow.MlflowClient().get_model_version_by_alias(*alias.groups()).version
            return f"models:/{alias[1]}/{version}"
        if stage:
            known = mlflow.MlflowClient().get_registered_model(stage[1]).latest_versions or []
            wanted = stage[2].lower()
            versions = [
                int(v.version) for v in known if wanted in ("latest", str(v.current_stage).lower())
            ]
            if not versions:
                raise ScanError(f"There is no {uri}. Name a version by its number.")
            return f"models:/{stage[1]}/{max(versions)}"
    return uri


def fetch(uri: str) -> Path:
    """The model's file or folder, in the cache."""
    files.check_folder(home := files.cache_folder() / "mlflow")
    with _mlflow(f"fetch {uri}") as mlflow, tempfile.TemporaryDirectory(dir=home) as scratch:
        (folder := Path(scratch, "model")).mkdir()
        root = Path(mlflow.artifacts.download_artifacts(uri, dst_path=str(folder)))
        inside = root.relative_to(folder)
        kept = home / files.digest(sorted(f for f in folder.rglob("*") if f.is_file()), folder)
        if not kept.exists():
            folder.replace(kept)
        return kept / inside


def _is_unity_catalog(mlflow: Any) -> bool:
    """It forbids a dot in the key of a model version's tag."""
    return str(mlflow.get_registry_uri()).partition(":")[0] in ("databricks-uc", "uc")


def record(uri: str, tags: Mapping[str, str], artifacts: Mapping[str, bytes]) -> None:
    """Tag the version or run, and put the report among its run's artifacts."""
    scheme, name, version, *_ = [*re.split("/+", uri), ""]
    with _mlflow(f"record the verdict on {uri}") as mlflow, tempfile.TemporaryDirectory() as folder:
        client, run = mlflow.MlflowClient(), name
        if scheme == "models:":
            own = client.get_model_version(name, version) if version else None
            run = own.run_id if own else client.get_logged_model(name).source_run_id
        if not run:  # a model that was registered from files
            found = client.get_experiment_by_name("bdscan")
            experiment = found.experiment_id if found else client.create_experiment("bdscan")
            client.set_terminated(run := client.create_run(experiment, run_name=uri).info.run_id)
        for file, content in artifacts.items():
            Path(folder, file).write_bytes(content)
        where = f"bdscan/{tags['bdscan.sha256'][:12]}"
        client.log_artifacts(run, folder, where)
        for key, value in {**tags, "bdscan.report": f"runs:/{run}/{where}"}.items():
            if scheme == "runs:":
                client.set_tag(run, key, value)
            elif version:
                key = key.replace(".", "_") if _is_unity_catalog(mlflow) else key
                client.set_model_version_tag(name, version, key, value)
            else:
                client.set_logged_model_tags(name, {key: value})
