"""Starting from a model: what it keeps, its score at step 0, and msst's YAML as the config."""

import io
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml
from flax import nnx
from tensorboardX.proto import event_pb2

import jaxsep
from jaxsep.checkpoints import runs
from jaxsep.checkpoints.load import load_model, model_identity
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.errors import UserError
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.settings import override
from jaxsep.training import config_files, transfer
from jaxsep.training.config import Config
from jaxsep.training.trainer import train
from tests.training.helpers import RATE, Toy, ToyConfig, changed, rows_of, toy_config

REFERENCE = Path(__file__).parents[1] / "reference"
DRUMS = RoFormerConfig(stems=("drums", "bass"), chunk_size=1000, dim=8)


def adopted(config, *settings):
    config = config_files.apply_settings(override(config, {"train.init": "model"}), settings)
    model = transfer.adopt_architecture(config, DRUMS).model
    return model.stems, model.chunk_size


@pytest.mark.parametrize("name", ["finetune", "mel_roformer"])
def test_the_checkpoints_stems_and_chunk_stay_unless_named(name):
    config = config_files.load_config(name)
    assert adopted(config) == adopted(config, "model.zero_dc=false") == (DRUMS.stems, 1000)
    assert adopted(config, "model.stems=vocals") == (("vocals",), 1000)
    assert adopted(config, "model.chunk_size=352800") == (DRUMS.stems, 352800)


def test_a_config_that_names_them_keeps_them():
    assert adopted(Config(model=RoFormerConfig(stems=("vocals",)))) == (("vocals",), 1000)
    assert adopted(config_files.load_config("mel_roformer:demo")) == (DRUMS.stems, 24576)


@pytest.fixture
def config(songs, tmp_path):
    jaxsep.save(Toy(ToyConfig(), rngs=nnx.Rngs(0)), start := tmp_path / "start.safetensors")
    return toy_config(songs, train__init=str(start), train__validate_every=2, train__steps=4)


def first_taps(spec):
    return np.asarray(load_model(spec).first[...])


def test_a_run_that_only_gets_worse_stands_for_its_start(config, tmp_path, caplog):
    caplog.set_level(logging.INFO, "jaxsep")
    train(changed(config, train__learning_rate=5, train__keep_checkpoints=1), run := tmp_path / "r")
    scores = {row["step"]: row["valid_sdr"] for row in rows_of(run) if "valid_sdr" in row}
    assert list(scores) == [0, 2, 4] and scores[0] > max(scores[2], scores[4])
    assert "at a rate of 5" in caplog.text and runs.checkpoint_steps(run) == [0, 4]
    np.testing.assert_equal(first_taps(run), first_taps(config.train.init))
    assert "has not beaten" in caplog.text

    last = run / "checkpoints" / "4"
    np.testing.assert_equal(first_taps(f"{last}/"), runs.read_arrays(run, 4, "weights")["first"])
    assert model_identity(last) != model_identity(run) == model_identity(last.with_name("0"))
    with pytest.raises(UserError, match=r"no checkpoint of step 3\. It has: 0, 4"):
        load_model(last.with_name("3"))


def test_before_a_second_score_the_run_stands_for_its_latest(config, tmp_path):
    def stop(step, loss):
        if step == 3:
            raise KeyboardInterrupt

    config = changed(config, train__validate_every=4, train__checkpoint_every=2)
    with pytest.raises(KeyboardInterrupt):
        train(config, run := tmp_path / "run", stop)
    assert runs.checkpoint_steps(run) == [0, 2]
    np.testing.assert_equal(first_taps(run), first_taps(run / "checkpoints" / "2"))

    shutil.rmtree(run / "checkpoints" / "2")
    train(changed(config, train__seed=1), run)
    assert [row["step"] for row in rows_of(run)] == [0, 1, 2, 3, 4]


def test_the_rate_and_validation_may_change_and_the_log_says_so(config, tmp_path):
    train(config, run := tmp_path / "run")
    config = changed(config, train__learning_rate=0.002, train__validate_every=3)
    for steps in 6, 7:
        train(changed(config, train__steps=steps), run)
    rows = rows_of(run)
    assert {row["step"]: row["changed"] for row in rows if "changed" in row} == {
        4: {"train.learning_rate": [0.01, 0.002], "train.validate_every": [2, 3]}
    }
    assert [row["learning_rate"] for row in rows[4:6]] == [0.01, 0.002]


def test_validation_writes_audio_for_tensorboard(config, tmp_path):
    train(config, run := tmp_path / "run")
    [file], clips = (run / "tensorboard" / "audio").iterdir(), {}
    records = file.read_bytes()
    while records:  # Each is its length, a checksum, the event and a checksum.
        size = int.from_bytes(records[:8], "little")
        event, records = event_pb2.Event.FromString(records[12 : 12 + size]), records[16 + size :]
        for value in event.summary.value:
            wav = io.BytesIO(value.audio.encoded_audio_string)
            clips[event.step, value.tag], rate = soundfile.read(wav, dtype="float32")
            assert rate == RATE
    assert {step for step, _ in clips} == {0, 2, 4}
    expected = jaxsep.load(config.train.init).forward(clips[0, "mixture"][None])[0, 0]
    np.testing.assert_allclose(clips[0, "estimate/vocals"], expected, atol=1e-4)


def with_sections(tmp_path, name="mel_stereo", **sections):
    document = read_yaml(REFERENCE / name / "config.yaml")
    for section, values in sections.items():
        document[section] = document.get(section, {}) | values
    (path := tmp_path / "Model.YAML").write_text(yaml.dump(document), encoding="utf-16")
    return path


@pytest.mark.parametrize("name", ["mel_stereo", "bs_four_stems_skip", "mel_linear_attention"])
def test_a_yaml_gives_its_checkpoints_model(tmp_path, name):
    checkpoint = REFERENCE / name / "model.ckpt"
    config = config_files.load_config(path := with_sections(tmp_path, name))
    assert transfer.adopt_architecture(config, None).model == load_model(checkpoint).config
    for init, yaml_of_init in [(checkpoint, str(path)), (REFERENCE / "bs_stereo/model.ckpt", None)]:
        started = override(config, {"train.init": str(init)})
        assert config_files.with_yaml_for_init(started, str(path)).train.init_config == yaml_of_init


def test_a_yamls_training_and_augmentation(tmp_path, caplog):
    caplog.set_level(logging.INFO, "jaxsep")
    training = {"batch_size": 2, "gradient_accumulation_steps": 4, "num_steps": 1000, "q": 0.95}
    training |= {"num_epochs": 10, "lr": "1e-5", "patience": 2, "reduce_factor": 0.9}
    training |= {"optimizer": "AdamW", "grad_clip": 0, "ema_momentum": 0.999, "use_amp": False}
    augmentations = {"enable": True, "loudness": True, "loudness_min": 0.5, "loudness_max": 2}
    augmentations["all"] = {"channel_shuffle": 0.4, "random_inverse": 0.1}
    augmentations["vocals"] = {"pitch_shift": 0.1, "pitch_shift_max_semitones": 5}
    path = with_sections(tmp_path, training=training, augmentations=augmentations)
    config = config_files.load_config(path)
    run, augment = config.train, config.data.augment
    assert (run.steps, run.validate_every, run.batch_per_device) == (2500, 250, 8)
    assert (run.optimizer, run.learning_rate, run.ema_decay) == ("adamw", 1e-5, 0.999)
    assert (run.micro_batch_size, run.clip_norm, run.precision) == (2, None, None)
    assert (run.schedule.kind, run.schedule.factor, run.schedule.patience) == ("plateau", 0.9, 3)
    assert (augment.swap_channels, augment.speed, round(augment.gain_db)) == (0.4, 0, 6)
    assert "training (q)" in caplog.text and "(all.random_inverse, vocals)" in caplog.text


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"training": {"optimizer": "prodigy"}}, "training.optimizer: there is no prodigy"),
        ({"training": {"lr": "fast"}}, "training.lr"),
        ({"model": {"use_pope": True}}, "PoPE"),
        ({"augmentations": {"enable": 1, "loudness": 1, "loudness_min": "x"}}, "loudness_min"),
    ],
)
def test_a_yaml_that_cannot_be_followed_is_refused(tmp_path, sections, message):
    with pytest.raises(UserError, match=f"Model.YAML.*{message}"):
        config_files.load_config(with_sections(tmp_path, **sections))
