"""The script behind the workflow that scores the published models. Nothing is downloaded."""

import pytest
import yaml

from benchmarks import published
from jaxsep.checkpoints.catalogue import PUBLISHED
from tests.helpers import ROOT

VOCAL = [name for name, model in PUBLISHED.items() if "vocals" in model.config.stems]


@pytest.mark.slow
def test_a_weak_model_fails_unless_less_is_asked(capsys):
    assert published.main(["small"]) == 1
    assert "FAIL  small: 3.9" in capsys.readouterr().out
    assert published.main(["small", "--least", "1"]) == 0


def test_every_vocal_model_is_tried_and_one_that_cannot_be_fetched_fails(
    capsys, monkeypatch, tmp_path
):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("JAXSEP_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_, **__: None)
    assert published.main([]) == 1
    out, err = capsys.readouterr()
    for name in VOCAL:
        assert f"FAIL  {name}: no vocals score" in out and f"Cannot download {name}" in err


@pytest.mark.parametrize(("second", "status"), [(5.01, 0), (5.0, 1), (None, 1)])
def test_each_model_must_exceed_5_db(second, status, monkeypatch):
    monkeypatch.setattr(published, "vocals_sdr", {"a": 9.0, "b": second, "c": 9.0}.get)
    assert published.main(["a", "b", "c"]) == status


def test_the_workflow_runs_it_on_each_vocal_model():
    workflow = yaml.safe_load((ROOT / ".github/workflows/published.yml").read_text())
    assert workflow[True].keys() == {"workflow_dispatch", "schedule"}  # YAML reads `on` as true.
    job = workflow["jobs"]["score"]
    assert job["strategy"]["matrix"]["model"] == VOCAL
    assert job["steps"][-1]["run"] == "python benchmarks/published.py ${{ matrix.model }}"
