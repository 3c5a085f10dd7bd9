"""`precision=`, the check that `auto` makes, and stored int8 weights."""

import json
import logging
import pickle

import jax
import numpy as np
import pytest
import safetensors.numpy
import soundfile

import jaxsep
from jaxsep.checkpoints.load import load_model
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.models.registry import create_model
from jaxsep.models.weights import arrays_of, is_packed, model_from_arrays
from jaxsep.separation import precision
from jaxsep.separation.runner import Runner
from tests.helpers import noise, snr, tiny_roformer_config

CONFIG = tiny_roformer_config(dim=64, head_dim=32, window=6, sinks=2, chunk_size=16000)
RATE = CONFIG.sample_rate
AUDIO = noise(1, 4 * RATE) * np.repeat([0.01, 1], 2 * RATE).astype(np.float32)


@pytest.fixture(scope="module")
def model():
    return create_model(CONFIG)


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("JAXSEP_CACHE", str(tmp_path / "cache"))
    caplog.set_level(logging.INFO, "jaxsep")


@pytest.fixture
def trials(monkeypatch):
    """Lists the runs of a check, and gives them times: the real ones follow the machine's load."""

    class Trials(list):
        seconds = {"float32": 3, "bfloat16": 2, "int8": 1}  # noqa: RUF012

    made, use = Trials(), Runner._use

    def timed(run, stretch):
        made.append((made.now, stretch))
        return run(stretch), made.seconds[made.now]

    def noted(runner, form):
        made.now = form.precision
        use(runner, form)

    monkeypatch.setattr(precision, "_timed", timed)
    monkeypatch.setattr(Runner, "_use", noted)
    return made


def vocals(model, precision="float32", audio=AUDIO):
    return jaxsep.Separator(model, precision=precision).separate(audio, RATE)["vocals"]


def with_outliers(model, size):
    """The same function, with a few channels that much larger in the norms before the products."""
    arrays = jax.tree.map(np.array, arrays_of(model))
    for axis in ("time", "frequency"):
        arrays[f"blocks.{axis}.feed_forward.norm.gain"][..., :2] *= size
        arrays[f"blocks.{axis}.feed_forward.up.kernel"][..., :2, :] /= size
    return model_from_arrays(model.config, arrays)


def test_auto_checks_once_on_the_loud_part_and_says_what_it_chose(model, trials, caplog):
    first = vocals(model, "auto")
    assert [name for name, _ in trials] == ["float32", "int8"]
    np.testing.assert_allclose(trials[0][1].ravel(), AUDIO[0, 2 * RATE :], atol=2e-3)
    assert "Chose int8, by a check that runs once: int8 agrees to" in caplog.text
    assert 35 < snr(vocals(model), first) < 70

    np.testing.assert_array_equal(vocals(model, "auto", AUDIO), first)
    assert len(trials) == 2
    assert "Chose int8, as checked before" in caplog.text


def test_auto_steps_back_from_int8_for_weights_with_outliers(path, model, trials, caplog):
    exact, spiky = vocals(model), with_outliers(model, 300)
    assert snr(exact, vocals(spiky, "int8")) < 30
    assert 40 < snr(exact, vocals(spiky, "auto")) < 80
    assert "Chose bfloat16" in caplog.text and "int8 agrees with float32 to only" in caplog.text


def test_auto_steps_back_to_float32_when_bfloat16_fails_too(model, trials, caplog):
    """Two channels hold one large constant, which the next layer takes off again."""
    arrays = jax.tree.map(np.array, arrays_of(model))
    up, down = (f"blocks.time.feed_forward.{name}" for name in ("up", "down"))
    arrays[f"{up}.bias"][..., :2] = 3001, 3003
    arrays[f"{down}.bias"] -= np.float32([3001, 3003]) @ arrays[f"{down}.kernel"][..., :2, :]
    spiky = model_from_arrays(CONFIG, arrays)
    np.testing.assert_array_equal(vocals(spiky, "auto"), vocals(spiky))
    assert "Chose float32" in caplog.text and "bfloat16 agrees with float32 to only" in caplog.text


@pytest.mark.parametrize(
    ("seconds", "chosen"), [((3, 1, 2), "bfloat16"), ((3, 2.9, 4), "float32")], ids=str
)
def test_auto_takes_the_fastest_not_the_narrowest(model, trials, caplog, seconds, chosen):
    trials.seconds = dict(zip(("float32", "bfloat16", "int8"), seconds, strict=True))
    vocals(model, "auto")
    assert f"Chose {chosen}" in caplog.text


def test_auto_runs_float32_and_remembers_nothing_until_audio_shows_enough(model, trials, tmp_path):
    separator = jaxsep.Separator(model, precision="auto")
    short = AUDIO[:, -int(1.9 * RATE) :]
    np.testing.assert_array_equal(
        separator.separate(short, RATE)["vocals"], vocals(model, audio=short)
    )
    separator.separate(np.zeros_like(AUDIO), RATE)
    assert not trials and not list(tmp_path.rglob("*.json"))
    separator.separate(AUDIO, RATE)
    assert len(trials) == 2


def test_a_model_that_hears_nothing_in_the_audio_passes_no_check():
    assert precision.choose(lambda form: lambda x: x / 100, [AUDIO], jax.devices()[0]) is None


def test_other_weights_and_a_damaged_record_are_checked_anew(model, trials, tmp_path):
    separator = jaxsep.Separator(model, precision="auto")
    separator.separate(AUDIO, RATE)
    (record,) = tmp_path.rglob("*.json")
    record.write_text('{"form": ["int4", "native"], "reason": ""}')
    vocals(model, "auto")
    assert json.loads(record.read_text())["form"][0] == "int8"
    separator.model = with_outliers(model, 300)
    separator.separate(AUDIO, RATE)
    assert [name for name, _ in trials][4:7] == ["float32", "int8", "bfloat16"]


def test_an_unknown_precision_is_refused_and_any_letter_case_is_not(model, capsys):
    assert jaxsep.Separator(model, precision="INT8").precision == "int8"
    with pytest.raises(UserError, match="bfloat16"):
        jaxsep.load("wsa-vocals", precision="float16")  # Before any download.
    with pytest.raises(SystemExit, match="2"):
        main(["separate", "song.wav", "--precision", "int4"])
    assert "int8" in capsys.readouterr().err


@pytest.fixture(scope="module")
def files(model, tmp_path_factory):
    plain, stored = (tmp_path_factory.mktemp(name) / "m.safetensors" for name in ("plain", "int8"))
    jaxsep.save(model, plain)
    assert main(["convert", str(plain), "--int8", "-o", str(stored)]) == 0
    return plain, stored


def test_stored_int8_runs_as_int8_does_without_being_widened(path, model, files):
    plain, stored = files
    assert stored.stat().st_size < 0.45 * plain.stat().st_size
    separator = jaxsep.load(stored, precision="int8")
    wanted = vocals(model, "int8")
    np.testing.assert_array_equal(separator.separate(AUDIO, RATE)["vocals"], wanted)
    assert is_packed(separator._model)
    copy = pickle.loads(pickle.dumps(separator))
    np.testing.assert_array_equal(copy.separate(AUDIO, RATE)["vocals"], wanted)


def test_stored_int8_is_an_ordinary_model_to_everything_else(model, files, trials, tmp_path):
    original, widened = arrays_of(model), arrays_of(load_model(files[1]))
    assert all(snr(original[name], widened[name]) > 38 for name in original)
    separator = jaxsep.load(files[1], precision="auto")
    assert snr(vocals(load_model(files[1])), separator.separate(AUDIO, RATE)["vocals"]) > 38
    assert [name for name, _ in trials] == ["float32", "int8"]
    jax.tree.map(np.testing.assert_array_equal, arrays_of(separator.model), widened)
    assert main(["convert", str(files[1]), "-o", str(tmp_path / "wide.safetensors")]) == 0
    assert (tmp_path / "wide.safetensors").stat().st_size == files[0].stat().st_size


@pytest.mark.parametrize("damage", ["shorter", "wider", "no steps", "version 1"])
def test_a_damaged_int8_file_is_refused(files, tmp_path, damage):
    arrays, name = safetensors.numpy.load_file(files[1]), "blocks.time.attention.qkv.kernel"
    with safetensors.safe_open(files[1], "numpy") as file:
        metadata = file.metadata()
    assert metadata["jaxsep_version"] == "2"
    if damage == "no steps":
        del arrays[f"{name}.steps"]
    elif damage == "version 1":
        metadata["jaxsep_version"] = "1"
    else:
        arrays[name] = arrays[name][:, :, 1:] if damage == "shorter" else np.int16(arrays[name])
    safetensors.numpy.save_file(arrays, tmp_path / "m.safetensors", metadata)
    with pytest.raises(UserError, match=r"m\.safetensors.*\.kernel"):
        jaxsep.load(tmp_path / "m.safetensors", precision="int8")


def test_separate_defaults_to_auto_and_python_to_float32(model, files, trials, tmp_path):
    soundfile.write(tmp_path / "song.wav", AUDIO.T, RATE, "FLOAT")
    command = ["separate", str(tmp_path / "song.wav"), "--model", str(files[0]), "-o"]
    assert jaxsep.load(files[0]).precision == "float32"
    for name, flags in {"int8": [], "float32": ["--precision", "float32"]}.items():
        assert main([*command, str(tmp_path / name), *flags]) == 0
        written = soundfile.read(tmp_path / name / "song" / "vocals.wav", dtype="float32")[0]
        assert snr(vocals(model, name)[0], written) > 100
    # Exact stems serve `auto`, but narrow ones do not serve float32.
    assert main([*command, str(tmp_path / "float32")]) == 0
    assert main([*command, str(tmp_path / "int8"), "--precision", "float32"]) == 0
    both = (soundfile.read(tmp_path / name / "song/vocals.wav")[0] for name in ("int8", "float32"))
    np.testing.assert_array_equal(*both)


def test_eval_scores_each_precision_by_itself(files, tmp_path):
    for stem, seed in [("vocals", 1), ("drums", 2)]:
        (folder := tmp_path / "test" / "song").mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{stem}.wav", noise(4 * RATE, seed=seed), RATE, "FLOAT")

    def score(*flags):
        data = ["--data", str(tmp_path), "--metrics", "sdr", "--json", str(tmp_path / "out.json")]
        assert main(["eval", "--ckpt", str(files[0]), *data, *flags]) == 0
        return json.loads((tmp_path / "out.json").read_text())["summary"]["vocals"]["sdr"]

    exact, narrow = score(), score("--precision", "int8")
    assert 0 < abs(exact - narrow) < 0.05
    scores = jaxsep.evaluate(jaxsep.load(files[0], precision="int8"), tmp_path, metrics="sdr")
    assert scores["summary"]["vocals"]["sdr"] == pytest.approx(narrow, abs=1e-9)
