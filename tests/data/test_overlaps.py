"""No sound is mixed in twice, and stems that miss their mixture are reported."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsep.data import prepare
from jaxsep.data.config import NO_AUGMENTATION
from jaxsep.data.layouts import find_tracks
from tests.data.helpers import (
    FOUR,
    TWO,
    batches,
    model,
    names,
    only_track,
    opened,
    write,
    write_song,
    write_songs,
)
from tests.helpers import noise, snr


def assert_mixed_once(root, stems, **fields):
    """Evaluation and training both hear the sum of `stems`."""
    dataset = opened(root, valid_share=0, target_free=0, augment=NO_AUGMENTATION, **fields)
    [track] = dataset.tracks("test")
    assert snr(sum(stems.values()), track.load([])[0]) > 100
    [batch] = batches(dataset, model(track.stems[:1], chunk_size=track.frames), 1, batch_size=1)
    assert snr(sum(stems.values()), batch["mixture"][0]) > 100
    return dataset


@pytest.mark.parametrize("name", ["Instrumental", "instrum", "accompaniment", "No Vocals"])
@pytest.mark.parametrize("absent", [(), ("other",), ("other", "bass")])
@pytest.mark.parametrize("mixture", [False, True])
def test_an_instrumental_beside_its_stems(tmp_path, caplog, name, absent, mixture):
    stems = write_song(tmp_path, mixture=mixture)
    write(tmp_path / f"{name}.wav", stems["bass"] + stems["drums"] + stems["other"])
    for stem in absent:
        (tmp_path / f"{stem}.wav").unlink()
    [track] = assert_mixed_once(tmp_path, stems).tracks("test")
    assert set(track.stems) == {*FOUR} - {*absent[1:]}
    other = sum(stems[stem] for stem in {"other", *absent})
    assert snr(other, track.load(["other"])[1]["other"]) > 100
    assert not caplog.records


@settings(max_examples=25)
@given(
    extras=st.sets(st.sampled_from(["instrum", "instrumental", "no_drums", "everything", "mix"])),
    silent=st.sets(st.sampled_from(FOUR), max_size=1),
)
def test_no_choice_of_extra_files_changes_the_mixture(tmp_path_factory, extras, silent):
    root = tmp_path_factory.mktemp("song")
    stems = {
        stem: write(root / f"{stem}.wav", audio * (stem not in silent))
        for stem, audio in zip(FOUR, noise(4, 1, 2000), strict=True)
    }
    for name in extras:
        lacks = {"instrum": "vocals", "instrumental": "vocals", "no_drums": "drums"}.get(name)
        write(root / f"{name}.wav", sum(x for stem, x in stems.items() if stem != lacks))
    track = only_track(root)
    assert snr(sum(stems.values()), sum(track.load(track.stems)[1].values())) > 100


@pytest.mark.parametrize("beside", [("lead", "backing"), ("vocals", "drums")])
def test_an_instrumental_that_holds_no_other_file_is_mixed_with_them(tmp_path, beside):
    stems = write_song(tmp_path, ("instrumental", *beside))
    dataset = assert_mixed_once(tmp_path, stems)
    assert set(dataset.stems) == set(stems)
    assert ("instrumental does not hold drums" in dataset.summary()) == ("drums" in beside)


def test_a_stem_beside_its_parts(tmp_path):
    stems = write_song(tmp_path, ("kick", "snare", "vocals"))
    write(tmp_path / "drums.wav", stems["kick"] + stems["snare"])
    whole = assert_mixed_once(tmp_path, stems)
    assert whole.stems == ("drums", "vocals")
    assert "drums is the sum of kick, snare" in whole.summary()
    assert assert_mixed_once(tmp_path, stems, fold=["kick"]).stems == ("kick", "other")


@pytest.mark.parametrize("name", ["wet", "Song", "Full Mix"])
def test_a_mixture_under_another_name(tmp_path, name):
    stems = write_song(tmp_path / "Song", ("dry", "reverb"))
    write(tmp_path / "Song" / f"{name}.wav", sum(stems.values()))
    [track] = assert_mixed_once(tmp_path, stems).tracks("test")
    assert track.mixture and name.lower() not in track.stems


@pytest.mark.parametrize(
    ("stem_path", "mixture_path"),
    [
        ("{stem}/{song}", "mixtures/{song}"),
        ("{stem}/{song}_{stem}", "Mixes/{song}_mix"),
        ("{song}/{stem}", "mixtures/{song}"),
        ("sources/{song}/{stem}", "mixtures/{song}/mixture"),
    ],
)
def test_a_folder_of_mixtures(tmp_path, caplog, stem_path, mixture_path):
    songs = dict(zip("ab", noise(2, 2, 1, 900), strict=True))
    for song, parts in songs.items():
        for stem, audio in zip(("drums", "vocals"), parts, strict=True):
            write(tmp_path / f"{stem_path.format(song=song, stem=stem)}.wav", audio)
        write(tmp_path / f"{mixture_path.format(song=song)}.wav", parts.sum(axis=0))
    tracks = opened(tmp_path).tracks("test")
    for track, parts in zip(tracks, songs.values(), strict=True):
        mixture, stems = track.load(track.stems)
        assert track.mixture and track.aligned
        assert snr(parts.sum(axis=0), mixture) > 100 < snr(mixture, sum(stems.values()))
    assert not caplog.records


def test_stems_that_miss_their_mixture_are_reported_from_shards_too(tmp_path, caplog):
    songs = write_songs(tmp_path / "songs", "abcd", TWO, mixture=True)
    write(tmp_path / "songs/b/vocals.wav", 0.8 * songs["b"]["vocals"])
    write(tmp_path / "songs/d/vocals.wav", 0 * songs["d"]["vocals"])
    prepare.prepare(find_tracks(str(tmp_path / "songs")), str(tmp_path / "shards"))
    for root in ("songs", "shards"):
        caplog.clear()
        assert names(opened(tmp_path / root), "test") == list("abcd")
        [warning] = caplog.messages
        assert "in d and 1 more, the stems do not add up" in warning and "at -3 dB" in warning


def test_a_stem_that_is_not_in_the_mixture_is_reported(tmp_path, caplog):
    write_song(tmp_path, ("vocals",))
    write(tmp_path / "mixture.wav", noise(2, 2000, seed=1))
    opened(tmp_path)
    assert "do not add up" in caplog.text


def test_what_several_stems_leave_of_the_mixture_is_reported_and_kept(tmp_path, caplog):
    stems = write_song(tmp_path, mixture=True)
    (tmp_path / "other.wav").unlink()
    assert snr(stems["other"], only_track(tmp_path).load(["other"])[1]["other"]) > 100
    assert "(the error is at -6 dB). What they leave is read as a stem" in caplog.text


def test_released_shards_with_an_overlap_are_mixed_once(tmp_path):
    stems = write_song(tmp_path / "song", ("bass", "drums", "vocals"))
    write(tmp_path / "song/instrum.wav", stems["bass"] + stems["drums"])
    prepare.prepare(find_tracks(str(tmp_path / "song"), released=True), str(tmp_path / "shards"))
    np.testing.assert_allclose(
        only_track(tmp_path / "shards").load([])[0], sum(stems.values()), atol=1e-4
    )
