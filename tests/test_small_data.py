"""The data of the built-in models, made from a miniature of its sources."""

import zipfile

import numpy as np
import pytest
import soundfile

from jaxsep.data.dataset import open_dataset
from jaxsep.errors import UserError
from jaxsep.training.config_files import apply_settings, load_config
from scripts import small_data
from tests.data.helpers import names, write, write_clips
from tests.helpers import noise


def sound(path):
    write(path, noise(2, 9000, seed=len(str(path))), 22050)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    root = tmp_path_factory.mktemp("sources")
    for song in "Disco", *small_data.VALID_SONGS:
        for stem in "vocals", "accompaniment":
            sound(root / f"bands/train/MusicDelta_{song}/{stem}.ogg")
    sound(root / "bands/test/Unheard/vocals.ogg")
    for stem in "vocals", "drums":
        sound(root / f"cc0-songs/train/Song/{stem}.ogg")
    for voice in "Torres", "MusicDelta_Punk", *small_data.VALID_VOICES:
        sound(root / f"singers/vocals/medleydb-{voice}-wet.ogg")
    sound(root / "singers/vocals/makam-1.ogg")
    sound(root / "singers/accompaniment/Jam.ogg")
    write_clips(root / "mir-1k", ["amy_1", "annar_3", "bobon_2", "khair_1", "stool_1", "tammy_1"])
    for package, song in zip(small_data.ROCK, ["armygeddon", "War of freedom"], strict=True):
        for part in "song", "guitar":
            sound(root / package / f"usr/share/games/fretsonfire/data/songs/a/{song}/{part}.ogg")
    pieces = ["a.ogg", "b", "c", "hacienda", "ridealong"]
    for (package, pattern), piece in zip(small_data.GAMES.items(), pieces, strict=True):
        path = root / package / "usr/share/games" / pattern.replace("*", piece)
        if path.suffix == ".pk3":
            path.parent.mkdir(parents=True)
            with zipfile.ZipFile(path, "w") as archive:
                archive.write(root / "singers/accompaniment/Jam.ogg", "sound/c.ogg")
        else:
            sound(path)
    return root


def test_the_config_reads_it_and_trains_on_nothing_held_out(sources, tmp_path, monkeypatch):
    monkeypatch.setattr(small_data, "SHORTEST_GAME_SECONDS", 0)
    small_data.make_data(sources, sources, folder := tmp_path / "data")
    config = apply_settings(load_config("small"), small_data.settings_for(folder))
    dataset = open_dataset(config.data)
    trained = sorted(name for root, _ in dataset.roots for name in names(root, "train"))
    assert len(trained) == 10 and len(names(dataset, "valid")) == 18
    held = ["Unheard", "khair", "stool", "tammy", "Punk", "HopAlong", "annar", "hacienda", "army"]
    assert not [name for name in trained for part in held if part in name]
    audio, rate = soundfile.read(folder / "solo-voices/vocals/makam-1.wav")
    assert (rate, 20 * np.log10(audio.std())) == (44100, pytest.approx(-27, abs=0.1))


def test_a_missing_source_is_named_and_leaves_no_data(tmp_path):
    with pytest.raises(UserError, match="has no bands/train"):
        small_data.make_data(tmp_path, tmp_path, tmp_path / "data")
    assert not any(tmp_path.iterdir())
