import re

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxsep.errors import UserError
from jaxsep.separation.chunks import Options
from jaxsep.separation.engine import Engine
from jaxsep.separation.stream import Stream
from tests.helpers import noise, snr
from tests.streaming.helpers import RATE, runner_of, streamed, whole


@pytest.fixture
def windowed():
    return runner_of(window=4, depth=2)


@pytest.fixture
def full():
    return runner_of()


def separated(runner, audio, rate=RATE, **options):
    blocks = Engine([runner], Options(**options)).stream([audio[None]], rate)
    return np.concatenate(list(blocks), -1)[0]


@settings(max_examples=15)
@given(st.lists(st.integers(0, 70) | st.integers(1, 6000), min_size=1, max_size=8).filter(any))
@example([1])
@example([10 * RATE])
def test_without_sinks_any_blocks_give_the_whole_song_pass(sizes):
    runner, audio = runner_of(window=4, depth=2), noise(1, 5003)
    assert snr(whole(runner, audio), streamed(Stream(runner, RATE, 1), audio, sizes)) > 90


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "lengths"),
    [
        ({"window": 4, "depth": 2}, [1, 640]),
        ({"window": 3, "depth": 2, "time_depth": 2, "skip_connection": True}, [2000]),
        ({"window": 2, "n_fft": 129, "hop": 30, "win_length": 100, "norm": "final"}, [990]),
        ({"window": 6, "head_dim": 32, "channels": 2}, [2000]),  # It fits the CPU kernels.
    ],
)
def test_so_do_other_layouts_and_short_clips(changes, lengths):
    runner = runner_of(**changes)
    for length in lengths:
        audio = noise(runner.config.channels, length)
        assert snr(whole(runner, audio), streamed(Stream(runner, RATE, len(audio)), audio)) > 90


def test_another_rate_and_channel_count_are_treated_as_by_separate(windowed):
    audio = noise(3, 12000)
    result = streamed(Stream(windowed, 11025, 3), audio, [7])
    assert snr(separated(windowed, audio, 11025, whole=True), result) > 90
    assert np.array_equal(result, streamed(Stream(windowed, 11025, 3), audio, [12000]))


@pytest.mark.parametrize("rate", [1000, 22050, 44101, 192000])
def test_the_stated_latency_covers_the_resamplers(windowed, rate):
    audio = noise(1, 3 * rate)
    assert streamed(Stream(windowed, rate, 1), audio, [rate // 500]).shape == audio.shape


def test_the_least_latency_is_named_and_can_be_had(windowed):
    with pytest.raises(UserError, match=r"least .* is 0\.016 s"):
        Stream(windowed, RATE, 1, latency=0.01)
    stream, audio = Stream(windowed, RATE, 1, latency=0.016), noise(1, 1500)
    assert stream.latency == 0.016
    result = streamed(stream, audio, [1])
    assert snr(whole(windowed, audio), result) > 3 + snr(
        whole(windowed, audio), np.roll(result, 64)
    )


def test_streams_share_a_model_and_compile_nothing(windowed, full, caplog):
    audio = noise(2, 1, 5000)
    expected = [streamed(Stream(windowed, RATE, 1), each) for each in audio]
    sliding = Stream(full, RATE, 1, latency=0.05)
    with jax.log_compiles():
        streams = [Stream(windowed, RATE, 1) for _ in audio]
        parts = [
            [stream.push(each)["vocals"] for stream, each in zip(streams, blocks, strict=True)]
            for blocks in np.split(audio, 10, -1)
        ]
        parts.append([stream.flush()["vocals"] for stream in streams])
        streamed(sliding, audio[0])
    assert np.array_equal(np.concatenate(parts, -1), expected)
    assert "ompil" not in caplog.text


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (np.full((1, 500), np.nan), "NaN"),
        (np.full((1, 500), 1e30), "full scale is 1"),
        (np.zeros((500, 1)), "pass its .T"),
        (np.zeros((1, 500), np.int16), "Give floats"),
    ],
)
def test_a_bad_block_is_refused_and_the_stream_goes_on(windowed, block, words):
    audio, stream = noise(1, 5003), Stream(windowed, RATE, 1)
    parts = [stream.push(audio[:, :2000])["vocals"]]
    with pytest.raises(UserError, match=re.escape(words)):
        stream.push(block)
    parts += [stream.push(audio[:, 2000:])["vocals"], stream.flush()["vocals"]]
    assert snr(whole(windowed, audio), np.concatenate(parts, -1)) > 90


@pytest.mark.parametrize(
    "wrong", [{"sample_rate": 5}, {"channels": 0}, {"latency": np.nan}, {"stems": ["tuba"]}]
)
def test_a_bad_argument_is_named(windowed, wrong):
    with pytest.raises(UserError, match=next(iter(wrong)).rstrip("s")):
        Stream(windowed, **{"sample_rate": RATE, "channels": 1} | wrong)


def test_stems_add_up_to_mono_input_from_a_reused_buffer(windowed):
    audio, stream, buffer, sums = noise(3000), Stream(windowed, RATE, 1), np.zeros(100, "f4"), []
    for buffer[:] in audio.reshape(-1, 100):
        stems = stream.push(buffer)
        sums.append(stems["vocals"] + stems["instrumental"])
    assert list(stems) == ["vocals", "accompaniment"]
    assert snr(audio, np.concatenate([*sums, sum(stream.flush().values())])) > 100
    assert stream.flush()["vocals"].shape == (0,)
    with pytest.raises(UserError, match="flushed"):
        stream.push(buffer)


def test_a_stream_with_no_input_gives_none(windowed, full):
    for runner in windowed, full:
        assert Stream(runner, 16000, 2).flush()["vocals"].shape == (2, 0)


def test_an_offset_is_kept_from_the_model_and_silence_stays_silent(windowed):
    audio = noise(1, 12000) / 4
    shifted = audio + 0.3
    audio[:, 9000:] = shifted[:, 9000:] = 0
    plain, result = (streamed(Stream(windowed, RATE, 1), each) for each in (audio, shifted))
    assert snr(plain[:, 4000:], result[:, 4000:]) > 25
    assert not result[:, 9200:].any()


@pytest.mark.slow
@pytest.mark.parametrize("window", [2, None])
def test_one_of_several_stems_can_be_had_and_other_keeps_the_offset(window):
    runner, audio = runner_of(window=window, stems=("bass", "other")), noise(1, 8192) / 4 + 0.3
    (expected,) = np.concatenate(
        list(Engine([runner], Options(), ["other"]).stream([audio[None]], RATE)), -1
    )
    result = streamed(Stream(runner, RATE, 1, stems=["Other"]), audio, stem="other")
    assert snr(expected[:, 4000:] - 0.3, result[:, 4000:] - 0.3) > 20


def test_a_model_without_a_window_streams_as_separate_chunks_it(full):
    audio, stream = noise(1, 5120), Stream(full, RATE, 1)
    assert (stream.latency, stream.cost) == (2048 / RATE, 1)
    assert snr(separated(full, audio), streamed(stream, audio, [333])) > 90


def test_a_shorter_latency_slides_the_chunk_at_a_stated_cost(full):
    audio, stream = noise(1, 4100), Stream(full, RATE, 1, latency=0.064)
    assert (stream.latency, stream.cost) == (0.064, 4)
    result = streamed(stream, audio, [1])
    assert np.array_equal(result, streamed(Stream(full, RATE, 1, latency=0.064), audio, [4100]))
    # Each sample fades from the pass that ends next to the one after that.
    old, new = (whole(full, audio[:, stop - 2048 : stop]) for stop in (3072, 3328))
    rise = np.sin(np.pi / 2 * np.arange(1, 257) / 257) ** 2
    assert snr(old[:, -256:] * (1 - rise) + new[:, -512:-256] * rise, result[:, 2816:3072]) > 90


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["int8", "auto"])
def test_a_narrow_type_is_close_to_float32(precision, caplog):
    changes = {"window": 6, "head_dim": 32, "channels": 2}
    audio, runner = noise(2, 2000), runner_of(precision, **changes)
    with caplog.at_level("INFO"):
        agreement = snr(
            whole(runner_of(**changes), audio), streamed(Stream(runner, RATE, 2), audio)
        )
    assert ("Chose" in caplog.text) == (precision == "auto")
    assert agreement > 20
    assert (agreement > 90) == (runner.form.precision == "float32")
