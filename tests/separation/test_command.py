import contextlib
import json
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from jaxsep.checkpoints.exported import save_model
from jaxsep.separation.runner import Runner
from tests.audio.helpers import encode, lag, music, picture
from tests.helpers import noise, snr
from tests.separation.helpers import heard, song, tiny_wsa, toy, tracks

STEMS = ["accompaniment.wav", "vocals.wav"]


pytestmark = pytest.mark.usefixtures("workplace")


def test_stems_are_float_wavs_that_sum_to_the_input(separate):
    audio = song("a.wav", gain=20)
    messages = separate("a.wav")
    assert sorted(os.listdir("out/a")) == [".jaxsep.json", *STEMS]
    assert soundfile.info("out/a/vocals.wav").subtype == "FLOAT"
    assert snr(0.25 * audio, heard("out/a/vocals.wav")) > 120
    assert snr(audio, sum(heard(f"out/a/{stem}") for stem in STEMS)) > 120
    assert messages.splitlines()[1:] == ["a.wav -> out/a", "1 separated, 0 skipped, 0 failed."]


@pytest.mark.parametrize(("muxer", "codec"), [("mp3", "libmp3lame"), ("mp4", "aac")])
def test_compressed_song_stays_aligned_and_keeps_its_tags(separate, muxer, codec):
    audio, cover = music(2, 70_001), picture()
    encode("a", [audio], 32000, muxer, codec, tags={"title": "Tune"}, cover=cover)
    separate("a", "--format", "MP3", "--stems", "Vocals")
    assert sorted(os.listdir("out/a")) == [".jaxsep.json", "vocals.mp3"]
    vocals, rate = soundfile.read(path := Path("out/a/vocals.mp3"))
    assert (vocals.T.shape, rate, lag(audio, vocals.T)) == (audio.shape, 32000, 0)
    with av.open(str(path)) as container:
        assert container.metadata["title"] == "Tune" and cover in path.read_bytes()


def test_surround_film_keeps_its_channels(separate):
    audio = music(6, 20_000)
    Path("films").mkdir()
    encode("films/a.mkv", [audio], 16000, "matroska", "flac", video=True)
    separate("films", "--format", "flac", "--bit-depth", 16)
    assert soundfile.info("out/a/vocals.flac").subtype == "PCM_16"
    assert snr(0.25 * audio, heard("out/a/vocals.flac")) > 50


def test_clipping_is_reported_for_the_stem_that_clips(separate):
    song("a.wav", gain=5)
    messages = separate("a.wav", "--bit-depth", 16)
    assert "warning: out/a/accompaniment.wav clips" in messages
    assert "vocals.wav clips" not in messages


def test_folders_are_searched_and_any_name_works(separate):
    names = ["Mr. X feat. Y", "[red] (live) 100%d", "夜曲 ♪", "pipe:1", "...Baby", "cd 1/deep/01"]
    names.append(os.fsdecode(b"caf\xe9"))
    for name in names:
        song(f"in/{name}.WAV")
    song("in/no extension")
    song("in/...wav")
    song("in/x.stem.mp4")
    song("in/.Trash/old.wav")
    Path("in/._song.wav").write_bytes(b"\0\5\26\7")
    Path("in/notes.txt").write_text("Not audio.\n")
    Path("in/cover.png").write_bytes(picture())
    Path("in/data.bin").write_bytes(np.random.default_rng(0).bytes(100_000))
    Path("in/loop").symlink_to(".")
    sys.stderr.reconfigure(errors="backslashreplace")
    messages = separate("in", "in/...Baby.WAV")
    assert tracks() == sorted([*names, "no extension", "track", "x"])
    assert "[red] (live) 100%d" in messages


def test_inputs_of_one_name_get_a_folder_each_in_any_order_or_run(separate):
    paths = ["a/song.wav", "b/song.wav", "b/SONG.flac", "c/song.wav"]
    songs = [song(path, seed) for seed, path in enumerate(paths)]
    separate(*paths[:3])
    separate(paths[3], "--overwrite")
    assert "0 separated, 4 skipped" in separate(*reversed(paths))
    for audio, folder in zip(songs, ["song", "song (2)", "SONG (3)", "song (4)"], strict=True):
        assert snr(0.25 * audio, heard(f"out/{folder}/vocals.wav")) > 100


def test_a_users_own_audio_is_not_replaced(separate):
    own = song("a/vocals.wav", seed=1)
    song("a.wav")
    separate("a.wav", output=".")
    np.testing.assert_array_equal(heard("a/vocals.wav"), own)
    song("vocals/vocals.wav", seed=1)
    separate("vocals/vocals.wav", "--overwrite", output=".")
    np.testing.assert_array_equal(heard("vocals/vocals.wav"), own)
    assert tracks(".") == ["a", "a (2)", "vocals", "vocals (2)"]


@pytest.mark.parametrize("output", ["in", "in/stems"])
def test_a_second_run_does_not_take_its_own_stems_for_input(separate, output):
    song("in/a.wav")
    separate("in", output=output)
    assert "0 separated, 1 skipped" in separate("in", output=output)
    assert "2 separated" in separate(f"{output}/a")


def bad_files():
    song("cut.wav")
    os.truncate("cut.wav", 30)
    Path("empty.mp3").touch()
    soundfile.write("nan.wav", np.append(noise(200_000), np.nan), 8000, "FLOAT")
    Path("nothing").mkdir()
    return ["cut.wav", "empty.mp3", "nan.wav", "absent.wav", "nothing"]


def test_bad_files_are_named_and_the_batch_goes_on(separate):
    song("good.wav")
    messages = separate(*(names := bad_files()), "good.wav", status=2)
    assert all(f"error: {name}" in messages for name in names)
    assert "1 separated, 0 skipped, 5 failed" in messages
    assert os.listdir("out") == ["good"]


def test_mistakes_are_found_before_a_model_is_fetched(separate, no_loading):
    song("a.wav")
    soundfile.write("wide.wav", noise(100, 9), 8000)
    Path("file").touch()

    def refused(*arguments, **keywords):
        return separate(*arguments, status=2, **{"model": "wsa-vocals"} | keywords)

    assert "5 failed" in refused(*bad_files())
    assert "Cannot write to file/out" in refused("a.wav", output="file/out")
    assert "wide.wav: flac cannot hold 9 channels" in refused("wide.wav", "--format", "flac")
    assert "wav is lossless" in refused("a.wav", "--bitrate", 128)
    assert "no bit rate of 100 kbit/s" in refused("a.wav", "--bitrate", 100, "--format", "mp3")
    assert "ends before 1 s" in refused("a.wav", "--start", 1)
    assert "no audio stream number 1" in refused("a.wav", "--audio-stream", 1)
    assert "Did you mean 'track'" in refused("a.wav", "--name", "{trak}/{stem}")
    assert "Add {stem}" in refused("a.wav", "--name", "{track}")
    assert "no bit depth of 32" in refused("a.wav", "--format", "flac", "--bit-depth", 32)
    assert "overlap must be shorter" in refused("a.wav", "--chunk", 1, "--overlap", 2)
    assert "one --model-config for each" in refused("a.wav", "--model=x", "--model-config=y")
    assert "Did you mean 'wsa-vocals'" in refused("a.wav", model="wsa-vocal")
    assert not Path("out").exists()


def test_a_finished_track_is_skipped_without_loading_the_model(separate, request):
    song("a.wav")
    separate("a.wav")
    request.getfixturevalue("no_loading")
    Path("moved").mkdir()
    shutil.move("a.wav", "moved")
    assert "1 skipped" in separate("moved/a.wav", "--batch-size", 2)


@pytest.mark.parametrize(
    ("change", "arguments"),
    [
        (lambda: song("a.wav", seed=1), []),
        (lambda: os.remove("out/a/vocals.wav"), []),
        (lambda: os.truncate("out/a/vocals.wav", 100), ["--overwrite"]),
        (None, ["--overwrite"]),
        (None, ["--tta"]),
        (None, ["--bit-depth", "24"]),
    ],
)
def test_a_track_is_made_again_in_place_when_anything_differs(separate, change, arguments):
    song("a.wav")
    separate("a.wav")
    if change:
        change()
    assert "1 separated" in separate("a.wav", *arguments)
    assert tracks() == ["a"]
    assert snr(heard("a.wav"), sum(heard(f"out/a/{stem}") for stem in STEMS)) > 100


def test_a_newer_record_is_refused(separate):
    song("a.wav")
    separate("a.wav")
    Path("out/a/.jaxsep.json").write_text(json.dumps({"version": 2}))
    assert "newer jaxsep" in separate("a.wav", status=2)


def test_ctrl_c_leaves_earlier_stems_and_nothing_else(separate, monkeypatch, passes):
    song("a.wav", samples=200_000)
    separate("a.wav")
    before = {path: path.read_bytes() for path in Path("out/a").iterdir()}
    passes.clear()
    one_pass = Runner.one_pass

    def interrupted(*arguments):
        if len(passes) == 300:
            signal.raise_signal(signal.SIGINT)
        return one_pass(*arguments)

    monkeypatch.setattr(Runner, "one_pass", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        separate("a.wav", "--tta", status=130)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert {path: path.read_bytes() for path in Path("out/a").iterdir()} == before


@pytest.mark.parametrize("form", ["wav", "flac", "mp3", "m4a"])
def test_a_write_that_fails_part_way_leaves_nothing(separate, form):
    song("long.wav", samples=200_000)
    song("short.wav", samples=1000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        messages = separate("long.wav", "short.wav", "--format", form, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "error: long.wav: Cannot write" in messages and "File too large" in messages
    assert os.listdir("out") == ["short"]


def test_models_of_any_rate_and_channels_are_averaged(separate):
    soundfile.write("a.wav", (audio := music(2, 70_000)).T, 8000, "FLOAT")
    other = toy(0.1, 0.75, stems=("drums", "Vocals"), sample_rate=11025, channels=1)
    save_model(Path("other.safetensors"), other)
    separate("a.wav", "--model", "other.safetensors")
    assert sorted(os.listdir("out/a")) == [".jaxsep.json", "Vocals.wav", "accompaniment.wav"]
    assert snr(0.5 * audio, heard("out/a/Vocals.wav")) > 80
    save_model(Path("bass.safetensors"), toy(stems=("bass",)))
    assert "share no stem" in separate("a.wav", "--model", "bass.safetensors", status=2)


def test_whole_runs_wsa_in_one_pass_and_refuses_other_models(separate, passes):
    soundfile.write("a.wav", noise(9000), 8000)
    assert "cannot take a whole song" in separate("a.wav", "--whole", status=2)
    save_model(Path("wsa.safetensors"), tiny_wsa())
    back_end = tiny_wsa().config.backend_in_use
    assert f"attention back end {back_end}" in separate("a.wav", "--whole", model="wsa.safetensors")
    assert [each.shape for each in passes] == [(1, 1, 9000)]


def test_memory_does_not_grow_with_length(separate):
    def peak(seconds):
        soundfile.write("a.wav", noise(11025 * seconds, 2), 11025)
        tracemalloc.start()
        separate("a.wav", "--chunk", 2)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(3)
    assert peak(600) < 1.15 * peak(60)


def test_a_terminal_gets_a_progress_bar_with_the_time_left():
    soundfile.write("a.wav", noise(200_000), 8000)
    save_model(Path("m.safetensors"), tiny_wsa())
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "jaxsep", "separate", "a.wav", "--model", "m.safetensors"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while text := terminal.read(4096):
                shown += text
    assert process.returncode == 0
    assert b"100%" in shown and b"0:00:00" in shown
    assert tracks("separated") == ["a"]
