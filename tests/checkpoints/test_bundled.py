"""The models inside the package."""

import pytest
import soundfile

import jaxsep
from jaxsep.audio.decode import read
from jaxsep.checkpoints import load
from jaxsep.checkpoints.catalogue import BUNDLED, EARLIER, MIR1K_SPLIT, bundled_file
from jaxsep.checkpoints.load import Run, load_model, resolve
from jaxsep.data.layouts import demo_clip
from jaxsep.evaluation.protocols import select_tracks
from jaxsep.settings import override
from jaxsep.training.config_files import load_config
from jaxsep.training.run.resume import with_absolute_paths
from tests.evaluation.helpers import read_json, run, stored
from tests.helpers import noise, snr, tiny_roformer_config
from tests.models.tiny import random_model
from tests.streaming.helpers import streamed

# Vocals SDR on the whole demo clip, as docs/model-card.md has it.
STORED_SDR = {"small": 3.91, "small-teacher": 3.66, "small-v1": 1.12, "small-teacher-v1": 1.30}
CONFIGS = {
    "small": "small:student",
    "small-teacher": "small",
    "small-v1": "wsa:small",
    "small-teacher-v1": "mel_roformer:small",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", BUNDLED)
def test_the_score_is_the_stored_one(name, tmp_path):
    scores = tmp_path / "scores.json"
    assert run("eval", "--ckpt", name, "--data", demo_clip(), "--fresh", "--json", scores) == 0
    assert read_json(scores)["summary"]["vocals"]["sdr"] == pytest.approx(STORED_SDR[name], abs=0.1)


@pytest.mark.parametrize("name", BUNDLED)
def test_it_is_small_and_of_its_config(name):
    config, recipe = load_model(name).config, load_config(CONFIGS[name])
    assert bundled_file(name).stat().st_size <= 8_000_000
    assert (config.sample_rate, config.channels) == (44100, 2)
    assert config == recipe.model
    assert recipe.data.mir1k_split == ("tammy" if name in EARLIER.values() else MIR1K_SPLIT)


@pytest.mark.slow
def test_small_streams_the_demo_clip_at_any_level():
    (mixture, rate), vocals = read(demo_clip(), stream=0), read(demo_clip(), stream=4)[0]
    separator = jaxsep.load("small", precision="float32")
    for gain in 1, 1e-3:
        live = streamed(separator.stream(rate, 2), gain * mixture)
        assert snr(gain * vocals, live) == pytest.approx(3.57, abs=0.1)


def test_names_are_listed_and_suggested(capsys):
    assert run("models", "--download", "small") == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert any(row.startswith("small-teacher research use built in") for row in rows)
    assert resolve("Small")[0] == bundled_file("small")
    with pytest.raises(jaxsep.UserError, match="'small'"):
        jaxsep.load("smal")


def test_a_file_or_run_of_that_name_comes_first(tmp_path):
    from jaxsep.checkpoints import runs

    stored(tmp_path / "small", random_model(tiny_roformer_config()))
    assert load_model("small").config.sample_rate == 8000
    (tmp_path / "small-teacher").mkdir()
    assert resolve("small-teacher")[0] == bundled_file("small-teacher")
    runs.write_run_config(tmp_path / "small-teacher", {"model": {}, "data": {}, "train": {}})
    assert resolve("small-teacher")[0] == Run("small-teacher")


def test_a_run_stores_the_name_beside_a_folder_of_that_name(tmp_path):
    (tmp_path / "small").mkdir()
    config = override(load_config("wsa:demo"), {"train.init": "small"})
    assert with_absolute_paths(config).train.init == "small"


@pytest.mark.parametrize(("model", "unheard"), [("small", 2), ("small-v1", 1)])
def test_it_is_scored_on_the_singers_that_it_has_not_heard(model, unheard, tmp_path, caplog):
    for name in ("amy_1_01", "khair_1_01", "tammy_1_01"):
        soundfile.write(tmp_path / f"{name}.wav", noise(16000, 2), 16000)
    tracks = select_tracks([model], root=str(tmp_path)).tracks
    assert [track.name for track in tracks] == ["khair_1_01", "tammy_1_01"][-unheard:]
    assert "may have trained" not in caplog.text
    select_tracks([model], root=str(tmp_path), mir1k_split="singers")
    assert "may have trained" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("teacher", "plain"), [("small-teacher", False), ("Small:stems=vocals", True)]
)
def test_a_run_goes_on_with_the_teacher_that_its_name_once_meant(
    teacher, plain, monkeypatch, caplog
):
    changes = {
        "train.teacher": teacher,
        "train.batch_per_device": 1,
        "train.validate_every": None,
        "data.ignore_stems": plain,
    }

    def train(steps):
        config = override(load_config("wsa:demo"), changes | {"train.steps": steps})
        return jaxsep.train(config, "run")

    with monkeypatch.context() as released:
        released.setattr(load, "bundled_file", lambda name: bundled_file(EARLIER[name]))
        train(1)
    with caplog.at_level("INFO", "jaxsep"):
        assert train(2).step == 2
    assert "goes on with it: small" in caplog.text
    assert load_model("run").config.features == "complex"
