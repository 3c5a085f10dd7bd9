import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from jaxsep.cli.main import main
from jaxsep.data import prepare, shards
from jaxsep.data.layouts import find_tracks
from jaxsep.errors import UserError
from tests.data.helpers import RATE, batches, model, opened, write, write_clips, write_songs
from tests.helpers import noise, snr


def write_musdb(root):
    write_songs(root / "train", ["a", "Björk"], mixture=True, frames=5 * RATE)
    write(root / "train" / "a" / "bass.wav", np.zeros((1, 999)), 4000)
    write(root / "test" / "c" / "vocals.wav", 30 * noise(2, 2 * RATE))
    write(root / "test" / "c" / "mixture.wav", noise(2, 2 * RATE + 1, seed=1))


def write_list(root):
    for seed, name in enumerate("abcd"):
        write(root / f"{name}.wav", noise(1, 900 + seed, seed=seed))
    (root / "x.csv").write_text("instrum,path\nvocals,a.wav\nvocals,b.wav\nx,c.wav\nx,d.wav\n")
    return root / "x.csv"


SOURCES = {
    "musdb": write_musdb,
    "mir1k": lambda root: write_clips(root, ["abjones_1", "amy_1", "amy_2", "tammy_1"]),
    "generic": write_list,
    "demo": lambda root: "demo",
}


@pytest.fixture
def prepared(tmp_path):
    write_musdb(tmp_path / "source")
    prepare.prepare(find_tracks(str(tmp_path / "source")), str(tmp_path / "out"))
    return tmp_path / "out" / "jaxsep_stems" / "1.0.0"


@pytest.mark.parametrize("kind", SOURCES)
def test_shards_give_the_tracks_and_batches_of_their_source(tmp_path, monkeypatch, capfd, kind):
    monkeypatch.setattr(prepare, "SHARD_BYTES", 5000)
    source = SOURCES[kind](tmp_path / "source") or tmp_path / "source"
    assert main(["prepare", str(source), "-o", str(tmp_path / "out")]) == 0
    out, err = capfd.readouterr()
    assert (out.startswith("Wrote"), out.count("\n")) == (True, 1)
    assert err.count("\n") == err.count("do not add up") == (kind == "musdb")
    before = opened(source, mir1k_split="tammy")
    after = pickle.loads(pickle.dumps(opened(tmp_path / "out", mir1k_split="tammy")))
    assert (after.kind, after.divided) == (kind, before.divided)
    assert after.fingerprint() == before.fingerprint()
    for split in ("train", "valid", "test"):
        for old, new in zip(before.tracks(split), after.tracks(split), strict=True):
            assert (new.name, new.song, new.aligned) == (old.name, old.song, old.aligned)
            (mixture, stems), (new_mixture, new_stems) = old.load(old.stems), new.load(old.stems)
            assert snr(mixture, new_mixture) > 75
            for stem, audio in stems.items():
                half_step = np.abs(audio).max() / 2**16
                np.testing.assert_allclose(new_stems[stem], audio, atol=1.02 * half_step, rtol=0)
    [old], [new] = (batches(dataset, model(chunk_size=3000), 1) for dataset in (before, after))
    assert snr(old["targets"], new["targets"]) > 70
    assert snr(old["mixture"], new["mixture"]) > 70


def test_sixteen_bit_audio_is_kept_exactly(tmp_path):
    samples = np.random.default_rng(0).integers(-(2**15), 2**15, (3 * RATE, 2), np.int16)
    samples[0] = -(2**15), 2**15 - 1
    (tmp_path / "song").mkdir()
    soundfile.write(tmp_path / "song" / "vocals.flac", samples, RATE)
    prepare.prepare(find_tracks(str(tmp_path / "song")), str(tmp_path / "out"))
    mixture, _ = opened(tmp_path / "out").tracks("test")[0].load([])
    np.testing.assert_array_equal(mixture * 2**15, samples.T)


def test_it_is_an_ordinary_tfds_data_set(tmp_path, prepared):
    record = shards.import_tfds().builder_from_directory(prepared).as_data_source("test")[3]
    assert (record["track"], record["stem"], record["start"]) == (b"c", b"mixture", 0)
    samples = record["audio"].reshape(record["channels"], -1) * record["scale"]
    assert snr(noise(2, 2 * RATE + 1, seed=1)[:, :-1], samples) > 80
    assert opened(prepared).fingerprint() == opened(prepared.parent).fingerprint()


def test_a_crop_reads_only_the_records_it_covers(prepared, monkeypatch):
    source = opened(prepared, valid_share=0).tracks("train")[0].sources["vocals"]
    whole = source.read(0, 5 * RATE)
    kind, asked = type(source.shard), []
    read = kind.read
    monkeypatch.setattr(kind, "read", lambda self, some: asked.extend(some) or read(self, some))
    np.testing.assert_array_equal(source.read(3 * RATE, RATE), whole[:, 3 * RATE : 4 * RATE])
    assert asked == [source.first + 1]


def test_preparing_and_reading_use_no_tensorflow_and_no_bucket(tmp_path):
    code = """
import sys
from etils import epath
from jaxsep.cli.main import main
from jaxsep.data import config, dataset

class Local(dict):
    def __getitem__(self, prefix):
        if prefix:
            raise SystemExit(f"asked for {prefix}")
        return super().__getitem__(prefix)

epath.gpath._PREFIX_TO_BACKEND = Local(epath.gpath._PREFIX_TO_BACKEND)
main(["prepare", "demo", "-o", "out"])
dataset.open_dataset(config.DataConfig(root="out")).tracks("test")[0].load([])
assert "tensorflow" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["jaxsep_stems"]


def test_an_interrupted_run_leaves_nothing_and_can_be_repeated(tmp_path):
    def interrupt(track):
        raise KeyboardInterrupt

    found, out = find_tracks("demo"), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        prepare.prepare(found, str(out), interrupt)
    assert not [path for path in out.rglob("*") if path.is_file()]
    prepare.prepare(found, str(out))
    assert opened(out).kind == "demo"


def test_what_a_killed_run_leaves_is_not_taken_for_data(prepared):
    prepared.rename(prepared.with_name("incomplete.ABCDEF_1.0.0"))
    with pytest.raises(UserError, match="Found no tracks"):
        opened(prepared.parent.parent)


def test_a_bad_destination_is_refused(tmp_path, prepared, capfd):
    (tmp_path / "file").touch()
    for output, message in [("out", "already holds prepared data"), ("file", "Cannot write")]:
        assert main(["prepare", "demo", "-o", str(tmp_path / output)]) == 2
        [line] = capfd.readouterr().err.splitlines()
        assert message in line
    assert opened(prepared).kind == "musdb"


def test_a_newer_version_is_refused(prepared):
    metadata = json.loads((prepared / "metadata.json").read_text())
    (prepared / "metadata.json").write_text(json.dumps(metadata | {"version": 2}))
    prepared.rename(prepared.with_name("2.0.0"))
    with pytest.raises(UserError, match=r"format version 2.*Upgrade jaxsep"):
        opened(prepared.parent.parent)


@pytest.mark.parametrize("damage", ["deleted", "truncated"])
def test_a_damaged_shard_is_explained(prepared, damage):
    [shard] = prepared.glob("*-test.array_record-*")
    if damage == "deleted":
        shard.unlink()
    else:
        shard.write_bytes(shard.read_bytes()[:5000])
    with pytest.raises(UserError, match="Copy or prepare it again"):
        opened(prepared).tracks("test")[0].load([])
