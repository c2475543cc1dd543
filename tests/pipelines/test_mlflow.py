"""Against a real MLflow server."""

import json
import os

import onnx
import pytest

from tests.servers import listening, loopback_only, running, until

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
pytest.importorskip("alembic", reason="the MLflow server is not installed")


@loopback_only
def test_uris_are_scanned_and_the_verdict_is_recorded(bdscan_cli, planted, tmp_path, monkeypatch):
    import mlflow

    def check(uri, *flags):
        return bdscan_cli("check", uri, "--images", planted.images, *flags)

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    assert "Set MLFLOW_TRACKING_URI" in check("models:/m/1")[2]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:5000")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    server = "mlflow", "server", "--host", "127.0.0.1", "--port", 5000, "--workers", 1
    with running(*server, "--backend-store-uri", "sqlite:///store.db"):
        until(lambda: listening(5000))
        client, runs = mlflow.MlflowClient(), []
        for path in (planted.backdoored, planted.clean):
            with mlflow.start_run() as run:
                model = onnx.shape_inference.infer_shapes(onnx.load(path))
                mlflow.onnx.log_model(
                    model, name="model", registered_model_name="m", pip_requirements=[]
                )
                mlflow.log_artifact(path)
                runs.append(run.info.run_id)
        client.set_registered_model_alias("m", "champion", "2")

        assert check("models:/m/latest", "--no-record")[0] == 0
        assert client.get_model_version("m", "2").tags == {}
        assert (check("models:/m/1")[0], check("models:/m@champion")[0]) == (1, 0)
        tags = [client.get_model_version("m", version).tags for version in "12"]
        assert [t["bdscan.verdict"] for t in tags] == ["backdoored", "clean"]
        saved = mlflow.artifacts.load_text(f"{tags[0]['bdscan.report']}/report.json")
        assert json.loads(saved)["model"]["path"] == "models:/m/1"

        assert check(f"runs:/{runs[0]}/model")[0] == check(f"runs:/{runs[0]}/bad.onnx")[0] == 1
        assert client.get_run(runs[0]).data.tags["bdscan.verdict"] == "backdoored"
        code, _, err = check("models:/absent/1")
        assert (code, err.count("\n")) == (2, 1)
