"""`jaxsep stream` in real processes, on real pipes."""

import contextlib
import os
import re
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jaxsep
from jaxsep.audio.decode import read
from jaxsep.cli import stream as command
from jaxsep.data.layouts import demo_clip
from jaxsep.separation.stream import Stream
from tests.helpers import noise, snr
from tests.streaming.helpers import RATE, runner_of, streamed

slow = pytest.mark.slow


@contextlib.contextmanager
def started(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    line = [
        sys.executable,
        "-m",
        "jaxsep",
        "stream",
        "--precision",
        "float32",
        *map(str, arguments),
    ]
    with subprocess.Popen(line, bufsize=0, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def stated_latency(child):
    """Waits until it is ready."""
    for line in child.stderr:
        if found := re.search(rb"latency of ([\d.]+) s", line):
            return float(found[1])
    raise AssertionError("It never started.")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "tiny.safetensors"
    jaxsep.save(runner_of(window=4, depth=2).model, path)
    return "--model", path, "--rate", RATE, "--channels", 1


@slow
def test_a_song_at_its_real_pace_comes_out_within_the_stated_delay():
    (mixture, rate), vocals = read(demo_clip(), stream=0), read(demo_clip(), stream=4)[0]
    output, delays, times = bytearray(), [], []
    with started("--model", "small-v1", "--latency", 0.2) as child:
        latency = stated_latency(child)

        def listen():
            while data := child.stdout.read(2**16):
                output.extend(data)

        listener = threading.Thread(target=listen)
        listener.start()
        start = time.perf_counter()
        for at in range(0, mixture.shape[1], 441):
            time.sleep(max(start + at / rate - time.perf_counter(), 0))
            child.stdin.write(mixture[:, at : at + 441].T.tobytes())
            written, sent = min(at + 441, mixture.shape[1]), time.perf_counter()
            # What is due must come with no more input, however busy the machine is.
            while written - len(output) // 8 > (latency + 5e-4) * rate:
                assert time.perf_counter() < sent + 30
                time.sleep(0.001)
            delays.append((written - len(output) // 8) / rate)
            times.append(time.perf_counter() - sent)
        child.stdin.close()
        listener.join()
        assert child.wait(60) == 0
    print(f"Stated {latency} s, longest {max(delays):.3f} s, and {max(times):.3f} s to compute.")
    assert latency - 0.03 < max(delays) <= 0.2
    result = np.frombuffer(output, "<f4").reshape(-1, 2).T
    expected = jaxsep.load("small-v1").separate(mixture, rate)["vocals"]
    assert snr(vocals, result) > max(snr(vocals, expected) - 0.5, 0.5)


@slow
def test_bad_samples_are_silenced_and_the_rest_keeps_its_place(tiny):
    audio = noise(1, 40000)
    audio[0, [100, 30000]] = np.nan, np.inf
    with started(*tiny, "--stem", "Instrumental") as child:
        output, errors = child.communicate(audio.tobytes() + b"\0", 120)
    assert child.returncode == 0
    assert errors.count(b"silenced") == errors.count(b"within a frame") == 1
    stream = Stream(runner_of(window=4, depth=2), RATE, 1)
    expected = streamed(stream, np.nan_to_num(audio, posinf=0), stem="accompaniment")
    assert snr(expected[0], np.frombuffer(output, "<f4")) > 90


@slow
def test_it_skips_a_backlog_and_ends_quietly_when_the_listener_goes(tiny):
    with started(*tiny, "--skip-backlog") as child:
        child.stdin.write(noise(2**17).tobytes())  # More than a pipe holds.
        stated_latency(child)
        for _ in range(4):
            child.stdin.write(bytes(8000))
            time.sleep(0.1)
        assert not any(child.stdout.read(4000))
        child.stdout.close()
        assert child.wait(60) == 0
        assert child.stderr.read() == b""


@slow
def test_a_file_is_refused_with_the_line_that_decodes_it(tiny):
    with started(*tiny) as child:
        output, errors = child.communicate(b"RIFF" + bytes(100), 120)
    assert (child.returncode, output) == (2, b"")
    assert errors.splitlines()[-1].endswith(b"ffmpeg -i INPUT -f f32le -ar 8000 -ac 1 -")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
@slow
def test_a_terminal_is_refused():
    ours, theirs = os.openpty()
    line = [sys.executable, "-m", "jaxsep", "stream"]
    result = subprocess.run(line, input=b"", stdout=theirs, stderr=subprocess.PIPE, timeout=60)
    os.close(ours), os.close(theirs)
    assert result.returncode == 2
    assert b"is a terminal" in result.stderr


@pytest.mark.parametrize(
    ("costs", "warnings"), [([0.15] * 100, 1), ([0.9, *[0.01] * 19] * 5, 0), ([0.099] * 500, 0)]
)
def test_it_says_once_if_it_cannot_keep_up(costs, warnings, monkeypatch, caplog):
    clock = iter([moment for cost in costs for moment in (0, cost)])
    monkeypatch.setattr(command, "time", type("Clock", (), {"perf_counter": clock.__next__}))
    pace = command._Pace(latency=0.2)
    for _ in costs:
        with pace.timing(0.1):
            pass
    assert caplog.text.count("a second of audio takes 1.5 s") == len(caplog.records) == warnings
