import dataclasses

import jax
import numpy as np
import pytest

import jaxsep
from jaxsep.errors import UserError
from jaxsep.separation.stream import Stream
from jaxsep.training.streamed import as_streams
from tests.helpers import noise, snr, tiny_roformer_config
from tests.streaming.helpers import RATE, runner_of, streamed, whole
from tests.training.helpers import rows_of, toy_config, write_songs

MAGNITUDES = {"features": "magnitude", "bands": ((0, 20), (20, 40), (40, 65))}


@pytest.mark.parametrize(
    ("changes", "latency"),
    [
        (MAGNITUDES | {"sinks": 4, "pooled_sinks": True}, 0.025),
        pytest.param({"sinks": 2}, 0.05, marks=pytest.mark.slow),
    ],
)
def test_a_batch_gives_what_a_real_stream_gives_for_each_example(changes, latency):
    runner, batch = runner_of(window=4, depth=2, **changes), noise(2, 1, 2500)
    ours = jax.jit(as_streams, static_argnums=2)(runner.model, batch, latency)
    for audio, stems in zip(batch, np.asarray(ours), strict=True):
        live = streamed(Stream(runner, RATE, 1, latency), audio)
        assert snr(live, stems[0]) > 90 > 20 + snr(live, whole(runner, audio))


@pytest.fixture
def config_of(tmp_path):
    def config(window, latency):
        changes = {"train__stream_latency": latency, "train__steps": 2, "train__batch_size": 1}
        model = tiny_roformer_config(window=window, chunk_size=512)
        return dataclasses.replace(toy_config(songs, **changes), model=model)

    songs = write_songs(tmp_path / "songs", train=2)
    return config


@pytest.mark.parametrize(
    ("window", "latency", "message"),
    [(None, 0.2, "such as a RoFormer with a model.window"), (4, 0.001, "The least for this model")],
)
def test_a_stream_that_cannot_be_had_is_refused(window, latency, message, config_of, tmp_path):
    with pytest.raises(UserError, match=f"train.stream_latency.*{message}"):
        jaxsep.train(config_of(window, latency), tmp_path / "run")


@pytest.mark.slow
def test_the_streams_terms_are_logged_and_add_to_the_gradient(config_of, tmp_path):
    jaxsep.train(config_of(4, None), tmp_path / "plain")
    jaxsep.train(config_of(4, 0.048), tmp_path / "live")
    plain, live = (rows_of(tmp_path / name)[0] for name in ("plain", "live"))
    # This latency leaves the whole look-ahead, so the stream is the same pass a second time.
    assert live["loss/stream_waveform"] == pytest.approx(plain["loss"], rel=1e-4)
    assert live["grad_norm"] == pytest.approx(2 * plain["grad_norm"], rel=1e-3)
