"""What becomes of odd inputs, and where and how their stems are written."""

import io
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import jaxsep
from jaxsep import Separator, UserError
from jaxsep.checkpoints.exported import save_model
from jaxsep.separation.files.folders import Fingerprint, Folders
from jaxsep.separation.files.names import Template
from tests.audio.helpers import encode, lag, music
from tests.helpers import ROOT, noise, snr
from tests.separation.helpers import heard, song, toy, tracks


def files(folder="out"):
    found = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return sorted(str(path.relative_to(folder)) for path in found)


def holds_vocals_of(audio, path, gain=0.25):
    return snr(gain * audio, heard(path)) > 100


def test_a_file_cut_short_is_separated_with_a_warning_unless_strict(separate):
    audio = song("a.wav")
    os.truncate("a.wav", os.path.getsize("a.wav") - 8 * 1000)
    assert "error: a.wav is truncated" in separate("a.wav", "--strict", status=2)
    assert not Path("out").exists()
    assert "warning: a.wav is truncated" in separate("a.wav")
    assert holds_vocals_of(audio[:, :2000], "out/a/vocals.wav")
    assert "1 failed" in separate("a.wav", "--strict", status=2)
    assert "warning" not in separate("a.wav", "--strict", "--duration", 0.2)


def test_the_default_audio_stream_is_used_and_another_can_be_picked(separate):
    streams = [music(2, 3000, seed) for seed in range(3)]
    encode("a.mka", streams, 8000, "matroska", "pcm_f32le", default=1)
    messages = separate("a.mka")
    assert "has 3 audio streams" in messages and "Using 1; --audio-stream" in messages
    separate("a.mka", "--audio-stream", 2)
    assert holds_vocals_of(streams[1], "out/a/vocals.wav")
    assert holds_vocals_of(streams[2], "out/a (2)/vocals.wav")


def test_a_song_is_not_lost_to_a_command_that_began_later(workplace):
    songs = [song(f"{album}/01.wav", seed) for seed, album in enumerate("AB")]
    separator, later = Separator(toy(0.25)), {}

    def meanwhile(_):
        later.update(later or separator.separate_file("B/01.wav", "out"))

    first = separator.separate_file("A/01.wav", "out", progress=meanwhile)
    assert holds_vocals_of(songs[0], first["vocals"]) and holds_vocals_of(songs[1], later["vocals"])


RACER = """
import sys
from jaxsep.cli.main import main
from jaxsep.models import registry

registry.ARCHITECTURES["toy"] = "tests.separation.helpers:Toy"
for line in sys.stdin:
    print(main(["separate", *line.split(), "--model", "toy.safetensors"]), flush=True)
"""


@pytest.mark.slow
def test_commands_at_once_each_get_their_own_names(workplace):
    songs = {album: song(f"{album}/01.wav", seed, 1000) for seed, album in enumerate("AB")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command, env = [sys.executable, "-c", RACER], os.environ | {"PYTHONPATH": str(ROOT)}
    with (
        subprocess.Popen(command, env=env, **pipes) as a,
        subprocess.Popen(command, env=env, **pipes) as b,
    ):
        for turn in range(20):
            name = ["{track}/{stem}", "{track}-{stem}"][turn % 2]
            for album, process in zip(songs, (a, b), strict=True):
                process.stdin.write(f"{album}/01.wav -o out{turn} --name {name}\n")
            assert a.stdout.readline() == b.stdout.readline() == "0\n"
            made = list(Path(f"out{turn}").rglob("*vocals.wav"))
            assert [sum(holds_vocals_of(s, p) for p in made) for s in songs.values()] == [1, 1]


def test_an_edited_stem_is_kept_unless_overwrite(separate):
    audio = song("a.wav")
    separate("a.wav")
    edited = song("out/a/vocals.wav", seed=1)
    assert "vocals.wav has been edited, and is kept" in separate("a.wav")
    os.remove("out/a/accompaniment.wav")
    assert "1 separated" in separate("a.wav")
    assert holds_vocals_of(audio, "out/a/accompaniment.wav", 0.75)
    assert "stems in out/a are kept" in separate("a.wav", "--bit-depth", 24)
    np.testing.assert_array_equal(heard("out/a/vocals.wav"), edited)
    assert tracks() == ["a", "a (2)"]
    separate("a.wav", "--overwrite")
    assert holds_vocals_of(audio, "out/a/vocals.wav")


def test_an_edit_made_during_a_separation_is_kept(workplace):
    song("a.wav")
    separator = Separator(toy(0.25))
    path = separator.separate_file("a.wav", "out")["vocals"]
    separator.separate_file("a.wav", "out", bit_depth=24, progress=lambda _: song(path, seed=1))
    np.testing.assert_array_equal(heard(path), noise(2, 3000, seed=1))


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("{track}/{stem}", "a/vocals", "a (2)/vocals"),
        ("{stem}/{track}", "vocals/a", "vocals/a (2)"),
    ],
)
def test_a_second_model_leaves_the_stems_of_the_first(separate, name, first, second):
    audio = song("a.wav")
    save_model(Path("half.safetensors"), toy(0.5))
    for count in ("1 separated", "1 skipped"):
        for model in ("toy", "half"):
            assert count in separate("a.wav", "--name", name, model=f"{model}.safetensors")
    assert holds_vocals_of(audio, f"out/{first}.wav")
    assert holds_vocals_of(audio, f"out/{second}.wav", 0.5)
    save_model(Path("toy.safetensors"), toy(0.125))
    separate("a.wav", "--name", name, "--overwrite")
    assert holds_vocals_of(audio, f"out/{first}.wav", 0.125) and len(files()) == 4


def test_formats_can_take_turns_in_one_folder(separate):
    song("a.wav")
    for form in ("wav", "flac", "wav"):
        separate("a.wav", "--format", form, "--stems", "vocals")
    assert files() == ["a/vocals.flac", "a/vocals.wav"]


def test_a_folder_of_the_first_release_is_still_recognised(separate):
    song("a.wav")
    separate("a.wav", "--precision", "float32")
    before = Path("out/a/vocals.wav").stat().st_mtime_ns
    separate("a.wav")
    assert Path("out/a/vocals.wav").stat().st_mtime_ns == before
    record = json.loads(Path("out/a/.jaxsep.json").read_text())
    assert record["version"] == 1
    assert set(record) == {"version", "location", "content", "recipe", "files"}
    assert set(record["recipe"]) == {"models", "options", "stems", "format"}
    song("b.wav", seed=1)
    for path, folder in (("a.wav", "out/a"), ("b.wav", "out/a (2)")):
        assert Folders(Path("out"), [], False).claim(Path("a"), Fingerprint(Path(path))) == Path(
            folder
        )


def test_several_folders_keep_their_names(separate):
    albums = ["A", "x/CD1", "y/CD1"]
    songs = [song(f"in/{album}/01.wav", seed) for seed, album in enumerate(albums)]
    separate(*(f"in/{album}/" for album in albums))
    for audio, album in zip(songs, albums, strict=True):
        assert holds_vocals_of(audio, f"out/{album}/01/vocals.wav")


def test_files_passed_over_are_counted_and_broken_ones_named(separate):
    song("in/a.wav")
    film = encode("film", [music(2, 9000)], 8000, "mov", "aac", video=True)
    for name in ("broken.mov", "unnamed"):
        Path("in", name).write_bytes(Path(film).read_bytes()[:3000])
    for name in ("notes.txt", "code.py"):
        Path("in", name).write_text("Not audio.\n")
    messages = separate("in", status=2)
    assert "error: in/broken.mov is not audio" in messages and "error: in/unnamed" in messages
    assert "Passed over 2 files with no audio in in: code.py, notes.txt" in messages
    assert "1 separated, 0 skipped, 2 failed, 2 passed over." in messages


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("{track}_{stem}.{ext}", "cd/a_vocals.wav"),
        ("{model}/{stem}/{track}.wav", "toy/vocals/cd/a.wav"),
        (
            "{artist}/{album}/{number} {title} {{{stem}}}",
            "AC_DC/Unknown/03 _.._{stem} {vocals}.wav",
        ),
        ("karaoke", "karaoke.wav"),
    ],
)
def test_a_template_names_the_stems(separate, name, expected):
    tags = {"artist": "AC/DC", "title": "../../{stem}", "track": "3/12", "album": ".."}
    Path("in/cd").mkdir(parents=True)
    encode("in/cd/a.flac", [music(2, 3000)], 8000, "flac", "flac", tags=tags)
    separate("in", "--name", name, "--stems", "vocals")
    assert files() == [expected]


def test_flat_names_beside_the_inputs_replace_nothing_and_are_not_taken_for_input(separate):
    audio, own = song("in/a.wav"), song("in/a_vocals.wav", seed=1)
    arguments = ["in", "--name", "{track}_{stem}", "--stems", "vocals"]
    separate(*arguments, "--overwrite", output="in")
    assert "0 separated, 2 skipped" in separate(*arguments, output="in")
    np.testing.assert_array_equal(heard("in/a_vocals.wav"), own)
    assert holds_vocals_of(audio, "in/a (2)_vocals.wav")


@pytest.mark.parametrize(
    "name",
    [
        "../{stem}",
        "/tmp/{stem}",
        "a\\..\\{stem}",
        "C:{stem}",
        "{stem.__class__}",
        "{stem!r}",
        "{stem:9}",
        "{}",
        "{stem",
        "",
        "{stem}.mp3",
    ],
)
def test_a_template_that_is_no_plain_name_is_refused(name):
    with pytest.raises(UserError, match="--name"):
        Template(name)


@given(st.text("./\\\0 a{}:\udce9夜", max_size=200))
def test_no_tag_leads_out_of_the_folder(tag):
    pattern = Template("{artist}/{title}/{stem}").pattern(
        Path("a"), "", {"artist": tag, "title": tag}
    )
    assert len(pattern.folder.parts) == 2 and pattern.name("vocals") == "vocals"
    assert all(part.strip(". ") and len(part.encode()) < 255 for part in pattern.folder.parts)


def test_start_and_duration_cut_to_the_sample_and_move_the_time_reference(separate):
    audio, tags = noise(2, 9000), {"time_reference": str(2**33)}
    encode("a.wav", [audio], 8000, "wav", "pcm_f32le", tags=tags, write_bext="1")
    separate("a.wav")
    separate("a.wav", "--start", "0:00.5", "--duration", 0.25)
    for folder, first, last in (("a", 0, 9000), ("a (2)", 4000, 6000)):
        path = Path(f"out/{folder}/vocals.wav")
        assert holds_vocals_of(audio[:, first:last], path)
        # EBU Tech 3285 puts it 338 bytes into the chunk.
        data = path.read_bytes()
        assert struct.unpack_from("<Q", data, data.index(b"bext") + 8 + 338) == (2**33 + first,)


def test_mp3_of_96_khz_surround_is_converted_and_says_so(separate):
    def tones(rate):
        time = np.arange(rate // 2) / rate
        return 0.1 * np.sin(2 * np.pi * time * np.array([[200], [310], [420], [60], [530], [640]]))

    soundfile.write("a.wav", tones(96000).T, 96000)
    messages = separate("a.wav", "--format", "mp3", "--bitrate", "192k", "--stems", "accompaniment")
    assert "96000 Hz is resampled to 48000 Hz and 6 channels are mixed down to stereo" in messages
    left, right, centre, _, back_left, back_right = tones(48000)
    mix = np.array([left, right]) + 0.707 * (centre + np.array([back_left, back_right]))
    assert soundfile.info("out/a/accompaniment.mp3").samplerate == 48000
    assert snr(0.75 * mix, heard("out/a/accompaniment.mp3")) > 20


def test_opus_is_written_at_48_khz_in_line_with_the_input(separate):
    audio = music(2, 24_000)
    soundfile.write("a.wav", audio[:, ::2].T, 24000)
    assert "resampled to 48000 Hz" in separate("a.wav", "--format", "opus", "--bitrate", 128)
    stem = heard("out/a/accompaniment.opus")
    assert lag(audio, stem) == 0 and snr(0.75 * audio, stem) > 10


def test_standard_input_is_one_file(separate, monkeypatch):
    def piped(data, **keywords):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        return separate("-", **keywords)

    songs = [song(f"{seed}.wav", seed) for seed in range(2)]
    assert "standard input -> out/stdin\n" in piped(Path("0.wav").read_bytes())
    piped(Path("1.wav").read_bytes())
    assert "1 skipped" in piped(Path("0.wav").read_bytes())
    assert holds_vocals_of(songs[0], "out/stdin/vocals.wav")
    assert holds_vocals_of(songs[1], "out/stdin (2)/vocals.wav")
    assert "error: standard input is empty" in piped(b"", status=2)


def test_separate_file_gives_each_stems_path_and_shares_the_commands_records(separate, passes):
    audio = song("a.wav")
    separator = jaxsep.load("toy.safetensors")
    paths = separator.separate_file("a.wav", "out")
    assert paths == {stem: Path(f"out/a/{stem}.wav") for stem in ("vocals", "accompaniment")}
    assert holds_vocals_of(audio, paths["vocals"])
    passes.clear()
    assert separator.separate_file("a.wav", "out") == paths and not passes
    assert "1 skipped" in separate("a.wav")
    separator.model.gains[...] *= 2
    assert holds_vocals_of(audio, separator.separate_file("a.wav", "out")["vocals"], 0.5)
    assert holds_vocals_of(audio, paths["vocals"])
    for path, message in (("absent.wav", "no such file"), ("out", "is a folder")):
        with pytest.raises(UserError, match=message):
            separator.separate_file(path, "out")
