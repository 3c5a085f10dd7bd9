"""The sinks of a stream, against the model's own pass over a chunk."""

import numpy as np
import pytest

from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.separation.runner import Runner
from jaxsep.separation.stream import Stream
from tests.helpers import noise, snr
from tests.streaming.helpers import RATE, runner_of, streamed, whole

HOP, CHUNK = 64, 2048


def steady(samples, seed=0):
    """Audio whose frames are all alike, so that only their positions tell them apart."""
    period = noise(1, HOP, seed=seed)
    period += np.roll(period[:, ::-1], 1)  # So the mirrored first frame is alike too.
    return np.tile(period - period.mean(), samples // HOP)


def without_positions(**changes):
    """Then a chunk and the last chunk's worth of the past are the same to a sink."""
    model = runner_of(**changes).model
    arrays = {k: v * ("time.attention.frequencies" not in k) for k, v in arrays_of(model).items()}
    return Runner(model_from_arrays(model.config, arrays))


def test_positions_stay_within_a_chunk_however_long_the_stream():
    # With one layer, a frame depends only on its neighbours and on its distance from the sinks.
    runner = runner_of(window=2, sinks=4)
    hops = streamed(Stream(runner, RATE, 1), steady(100 * CHUNK), [CHUNK]).reshape(-1, HOP)
    long = whole(runner, steady(3 * CHUNK)).reshape(-1, HOP)[:-4]
    # A hop lies under two frames. Every other one has both from the same step.
    errors = np.square(hops[-103:-4:2, None] - long).sum(-1) / np.square(long).sum(-1)
    assert errors.min(1).max() < 1e-9
    places = errors.argmin(1)
    assert CHUNK // HOP * 0.8 < places.max() < CHUNK // HOP
    assert len(set(places)) > 10


def test_sinks_hear_the_last_chunk_and_forget_the_rest():
    runner, now = runner_of(window=2, sinks=4, depth=2), noise(1, 4 * CHUNK)
    first, second = (
        streamed(Stream(runner, RATE, 1), np.hstack([past, now]))[:, CHUNK:]
        for past in (steady(CHUNK), noise(1, CHUNK, seed=1))
    )
    beyond_the_window = slice(CHUNK // 4, CHUNK // 2)
    assert snr(first[:, beyond_the_window], second[:, beyond_the_window]) < 80
    assert snr(first[:, 2 * CHUNK :], second[:, 2 * CHUNK :]) > 110


def test_pooled_sinks_hear_the_last_chunk_and_let_the_rest_fade():
    runner, now = runner_of(window=2, sinks=4, depth=2, pooled_sinks=True), noise(1, 6 * CHUNK)
    first, second = (
        streamed(Stream(runner, RATE, 1), np.hstack([past, now]))[0, CHUNK:].reshape(12, -1)
        for past in (steady(CHUNK), noise(1, CHUNK, seed=1))
    )
    assert snr(first[1], second[1]) < 80
    assert snr(first[-2], second[-2]) > snr(first[1], second[1]) + 25


@pytest.mark.slow
def test_on_a_repeated_chunk_pooled_sinks_are_that_chunks():
    runner = without_positions(window=2, sinks=4, chunk_size=255 * HOP, pooled_sinks=True)
    parts = [steady(64 * HOP, seed) for seed in range(4)]
    middle = slice(-100 * HOP, -90 * HOP)
    stream = streamed(Stream(runner, RATE, 1), np.hstack(parts * 5))[:, middle]
    same, other = (
        whole(runner, np.hstack([*chunk, parts[3]])[:, :-HOP])[:, -99 * HOP : -89 * HOP]
        for chunk in (parts[:3], [parts[2]] * 3)
    )
    assert snr(same, stream) > snr(other, stream) + 20


@pytest.mark.slow
def test_on_steady_audio_the_sinks_settle_where_a_chunk_puts_them():
    runner = without_positions(window=2, sinks=4, depth=2, chunk_size=8 * CHUNK)
    audio, middle = steady(32 * CHUNK), slice(-5 * CHUNK, -3 * CHUNK)
    expected = whole(runner, audio[:, : 8 * CHUNK])[:, middle]
    agreement = snr(expected, streamed(Stream(runner, RATE, 1), audio)[:, middle])
    at_first = snr(
        expected[:, :HOP], streamed(Stream(runner, RATE, 1), audio)[:, 4 * HOP : 5 * HOP]
    )
    assert agreement > max(50, at_first + 15)
