"""What only Databricks does, against a stand-in for MLflow's client."""

import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from bdscan.models import registry


@pytest.fixture
def mlflow(monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", stand_in := Mock())
    return stand_in


@pytest.mark.parametrize(("stage", "version"), [("production", 1), ("STAGING", 2), ("Latest", 2)])
def test_stages_match_in_any_case(mlflow, stage, version):
    mlflow.MlflowClient().get_registered_model().latest_versions = [
        SimpleNamespace(version="1", current_stage="Production"),
        SimpleNamespace(version="2", current_stage="Staging"),
    ]
    assert registry.pinned(f"models:/m/{stage}") == f"models:/m/{version}"


@pytest.mark.parametrize(("uri", "joint"), [("databricks-uc://profile", "_"), ("databricks", ".")])
def test_unity_catalog_gets_no_dot_in_a_key(mlflow, uri, joint):
    mlflow.get_registry_uri.return_value = uri
    registry.record("models:/catalog.schema.m/1", {"bdscan.sha256": "0"}, {})
    keys = [call.args[2] for call in mlflow.MlflowClient().set_model_version_tag.call_args_list]
    assert keys == [f"bdscan{joint}sha256", f"bdscan{joint}report"]
