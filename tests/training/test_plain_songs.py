"""Training on songs with no stems: finding them, the teacher's stems, and validation."""

import logging
import shutil

import numpy as np
import pytest
import soundfile
from flax import nnx

import jaxsep
from jaxsep.cli.main import main
from jaxsep.data.config import DataConfig
from jaxsep.data.dataset import open_dataset
from jaxsep.errors import UserError
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.model import RoFormer
from jaxsep.training.start import teacher_stems
from jaxsep.training.trainer import train
from tests.training.helpers import (
    RATE,
    Toy,
    ToyConfig,
    assert_identical,
    changed,
    rows_of,
    toy_config,
)

ALBUMS = ["A/Rain/01 Sun.wav", "A/Rain/02 Piano.flac", "A/Rain/03.ogg", "B/01 Sun.wav", "B/2.mp3"]


def write(root, names, same_length=False, rate=RATE, channels=1):
    rng = np.random.default_rng(0)
    for index, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        frames = 4000 if same_length else 4000 + 1500 * index
        soundfile.write(root / name, rng.normal(0, 0.1, (frames, channels)), rate)
    return root


def read(root, stems=("vocals",), **settings):
    config = DataConfig(root=str(root), **settings)
    return open_dataset(config, plain=teacher_stems.plain_reading(stems))


def toy(taps):
    model = Toy(ToyConfig(), rngs=nnx.Rngs(0))
    model.first[...] = np.float32(taps)
    return model


@pytest.fixture
def teacher(tmp_path):
    jaxsep.save(toy([0.4, 0.1, 0.3]), path := tmp_path / "teacher.safetensors")
    return str(path)


@pytest.fixture
def config(tmp_path, teacher):
    return toy_config(
        write(tmp_path / "music", ALBUMS),
        train__teacher=teacher,
        train__validate_every=3,
        data__teacher_stems=str(tmp_path / "kept"),
    )


@pytest.mark.parametrize(
    ("names", "same_length"),
    [
        (ALBUMS, False),
        (["a.wav", "b.wav", "c.wav"], True),
        (["a.wav", "Piano.wav", "c.wav"], False),
        (["Music/a.wav", "Music/b.wav"], False),
        (["Rock/a.wav", "Rock/b.wav", "Jazz/c.wav"], False),
        (["x/mixture.wav", "y/mixture.wav"], False),
        (["Train/a.wav", "Other band/b.wav"], False),
    ],
)
def test_each_file_is_a_song(tmp_path, names, same_length):
    dataset = read(write(tmp_path, names, same_length))
    assert dataset.kind == "plain" and not dataset.stems
    assert len(dataset.tracks("test")) == len(names)
    assert len(dataset.tracks("valid")) == 1 and len(dataset.tracks("train")) == len(names) - 1


@pytest.mark.parametrize(
    ("names", "stems"),
    [
        (["x/vocals.wav", "x/drums.wav", "y/vocals.wav", "y/drums.wav"], {"vocals", "drums"}),
        (["erhu/a.wav", "erhu/b.wav", "pipa/c.wav"], {"erhu", "pipa"}),
        (["x/vocals.wav", "x/k1.wav", "x/k2.wav", "x/k3.wav"], {"vocals", "k1", "k2", "k3"}),
    ],
)
def test_stems_stay_stems(tmp_path, names, stems):
    root = write(tmp_path, names, same_length=True)
    assert set(read(root, ["vocals", "erhu"]).stems) == stems
    assert len(read(root, layout="plain").tracks("test")) == len(names)


def test_split_folders_a_lone_song_and_a_broken_one(tmp_path):
    root = write(tmp_path, ["Train/a.wav", "Train/a.flac", "Train/b.wav", "valid/c.wav"])
    (root / "Train" / "bad.mp3").write_text("no audio")
    dataset = read(root)
    assert [len(dataset.tracks(split)) for split in ("train", "valid", "test")] == [2, 1, 0]
    assert "bad.mp3" in dataset.summary()
    lone = read(root / "valid" / "c.wav")
    assert sum(track.frames for track in lone.used_tracks()) == lone.tracks("test")[0].frames


@pytest.mark.parametrize("names", [ALBUMS, ["a.wav", "b.wav"], ["x/mixture.wav"]])
def test_without_a_teacher_the_error_says_so(tmp_path, names):
    with pytest.raises(UserError, match="--teacher MODEL"):
        train(toy_config(write(tmp_path / "music", names)), tmp_path / "run")


def test_albums_beside_stems_are_warned_of(tmp_path, songs, caplog):
    albums = write(tmp_path / "music", ALBUMS)
    train(toy_config(songs, data__more_roots=[str(albums)], train__steps=1), tmp_path / "run")
    assert "they need --teacher" in caplog.text


@pytest.mark.parametrize(("rate", "channels"), [(RATE, 1), (2 * RATE, 2)])
def test_the_stems_are_the_teachers_mean_and_sum_to_the_song(tmp_path, monkeypatch, rate, channels):
    monkeypatch.setattr(teacher_stems, "_BLOCK_SECONDS", 1)
    root = write(tmp_path / "music", ["a.wav", "b.wav"], rate=rate, channels=channels)
    time = np.arange(5 * rate // 2) / rate
    song = np.tile(0.9 * np.sin(2 * np.pi * 440 * time) * np.hanning(len(time)), (channels, 1))
    soundfile.write(root / "a.wav", song.T, rate, "FLOAT")
    teachers = [toy([0.4, 0.5, 0.3]), toy([0.5, 0.7, 0.4])]
    plain = read(root, valid_share=0, teacher_stems=str(tmp_path / "kept"))
    track = teacher_stems.labelled(plain, teachers, ToyConfig()).tracks("train")[0]
    mixture, stems = track.load(["vocals"])
    each = [jaxsep.Separator(model).separate(song, rate)["vocals"] for model in teachers]
    expected = np.mean(each, axis=0)[:1, :: rate // RATE]
    assert track.stems == ("accompaniment", "vocals") and expected.max() > 1
    np.testing.assert_allclose(stems["vocals"], expected, atol=2e-4)
    np.testing.assert_allclose(mixture, song[:1, :: rate // RATE], atol=2e-4)


def test_a_student_nears_its_teacher_and_the_score_is_named_so(config, tmp_path, caplog):
    caplog.set_level(logging.INFO, "jaxsep")
    config = changed(config, train__steps=90, train__validate_every=30, data__augment__remix=0)
    train(config, tmp_path / "run")
    rows = [row for row in rows_of(tmp_path / "run") if "valid_teacher_sdr" in row]
    assert rows[-1]["valid_teacher_sdr"] > 15 and not any("valid_sdr" in row for row in rows)
    assert "SDR against the teacher" in caplog.text


def test_stems_are_made_once_and_the_run_resumes_after_a_move(config, tmp_path):
    train(config, tmp_path / "whole")
    made = {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").glob("*/*")}
    assert len(made) == 2 * len(ALBUMS)
    train(changed(config, train__steps=3), tmp_path / "run")
    shutil.move(tmp_path / "music", tmp_path / "moved")
    train(changed(config, data__root=str(tmp_path / "moved")), tmp_path / "run")
    assert made == {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").glob("*/*")}
    assert_identical(tmp_path / "run", tmp_path / "whole", ["weights", "optimizer"])


def test_another_teacher_gets_its_own_stems(config, tmp_path, teacher):
    train(changed(config, train__steps=1), tmp_path / "run")
    jaxsep.save(toy([0.1, 0.1, 0.1]), teacher)
    with pytest.raises(UserError, match="other weights"):
        train(config, tmp_path / "run")
    train(changed(config, train__steps=1), tmp_path / "new")
    assert len(list((tmp_path / "kept").iterdir())) == 2


def test_labelled_and_plain_roots_mix(config, songs, tmp_path):
    train(changed(config, data__more_roots=[str(songs)]), tmp_path / "run")
    assert {"valid_sdr/vocals", "valid_teacher_sdr/vocals"} <= rows_of(tmp_path / "run")[-1].keys()


def test_ignored_stems_are_never_read_as_targets(config, songs, tmp_path):
    """Swapping two stems leaves every mixture as it was."""
    swapped = shutil.copytree(songs, tmp_path / "swapped")
    for vocals in swapped.glob("*/*/vocals.wav"):
        drums, spare = vocals.with_stem("drums"), vocals.with_stem("spare")
        vocals.rename(spare), drums.rename(vocals), spare.rename(drums)
    for root in songs, swapped:
        kept = str(tmp_path / f"kept-{root.name}")
        settings = {"data__root": str(root), "data__teacher_stems": kept}
        train(changed(config, data__ignore_stems=True, **settings), tmp_path / f"run-{root.name}")
    assert_identical(tmp_path / f"run-{songs.name}", tmp_path / "run-swapped", ["weights"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("teachers", "settings", "has_masks"),
    [(1, [], True), (2, [], False), (1, ["model.hop=8"], False)],
)
def test_masks_apply_only_with_one_teacher_on_the_same_grid(
    tmp_path, teachers, settings, has_masks
):
    sizes = {"dim": 8, "depth": 1, "heads": 2, "head_dim": 4, "mask_expansion": 1, "bands": 4}
    model = RoFormerConfig(sample_rate=RATE, channels=1, chunk_size=512, n_fft=64, hop=16, **sizes)
    paths = [str(tmp_path / f"{seed}.safetensors") for seed in range(teachers)]
    for seed, path in enumerate(paths):
        jaxsep.save(RoFormer(model, rngs=nnx.Rngs(seed)), path)
    command = ["train", "--config", "wsa", "--data", str(write(tmp_path / "music", ALBUMS))]
    command += ["--teacher", *paths, "--workdir", str(tmp_path / "run"), "--steps", "2"]
    assert main([*command, "--set", "train.loss.stft=0", "model.heads=1", *settings]) == 0
    assert ("loss/mask_mse" in rows_of(tmp_path / "run")[-1]) == has_masks
    assert jaxsep.load(tmp_path / "run").model.config.heads == 1
