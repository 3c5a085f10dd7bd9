"""`--data` with several folders, `--valid`, and the tracks that a run is then scored on."""

import shutil
from pathlib import Path

import pytest
import soundfile

from jaxsep.checkpoints import runs
from jaxsep.cli.main import main
from jaxsep.data.dataset import open_dataset
from jaxsep.evaluation.protocols import select_tracks
from jaxsep.settings import to_dict
from jaxsep.training import trainer
from jaxsep.training.start import data
from tests.training.helpers import assert_identical, changed, rows_of, toy_config, write_songs

CONFIG = f"{Path(__file__).with_name('process_config.py')}:toy"


def scored(run, **options):
    selection = select_tracks([str(run)], **options)
    return selection.split, [track.name for track in selection.tracks]


def test_several_folders_and_a_validation_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_songs(tmp_path, a=2, b=3, v=2)
    command = ["train", "--config", CONFIG, "--workdir", "run", "--steps", "3e0"]
    assert main([*command, "--data", "a", "b", "--valid", "v"]) == 0
    assert "train 5 tracks (2 s), valid 2 tracks" in capsys.readouterr().err
    assert rows_of(tmp_path / "run")[-1]["valid_sdr"] is not None
    assert main([*command, "--data", "a", "--valid", "v"]) == 2
    assert "other tracks" in capsys.readouterr().err

    monkeypatch.chdir(tmp_path / "a")
    assert scored(tmp_path / "run") == ("valid", ["v 0", "v 1"])
    assert scored(tmp_path / "run", root=".") == ("test", ["a 0", "a 1"])
    assert "these are the tracks trained on" in capsys.readouterr().err


@pytest.mark.parametrize(("tests", "split"), [(0, "valid"), (1, "test")])
def test_a_run_with_no_test_folder_is_scored_on_its_validation_tracks(tmp_path, tests, split):
    songs = write_songs(tmp_path / "songs", train=2, valid=1, test=tests)
    runs.write_run_config(tmp_path / "run", to_dict(toy_config(songs)))
    assert scored(tmp_path / "run") == (split, [f"{split} 0"])


@pytest.mark.slow
def test_a_released_run_goes_on_with_the_data_as_it_read_it(tmp_path, monkeypatch, caplog):
    songs = write_songs(tmp_path / "songs", train=2)
    shutil.copytree(songs / "train/train 0", songs / "train/...And More")
    drums, rate = soundfile.read(songs / "train/train 1/drums.wav")
    soundfile.write(songs / "train/train 1/instrum.wav", drums, rate, "FLOAT")
    config = toy_config(songs, data__valid_share=0)
    released = open_dataset(config.data, released=True)
    assert [(track.name, track.stems) for track in released.tracks("train")] == [
        ("train 0", ("drums", "vocals")),
        ("train 1", ("drums", "instrum", "vocals")),
    ]
    with monkeypatch.context() as earlier:
        earlier.setattr(data, "open_dataset", lambda *_, **__: released)
        trainer.train(config, tmp_path / "unbroken")
        trainer.train(changed(config, train__steps=3), tmp_path / "run")
    trainer.train(config, tmp_path / "run")
    assert_identical(tmp_path / "run", tmp_path / "unbroken", ["weights", "optimizer"])
    assert "as an earlier version read it" in caplog.text
