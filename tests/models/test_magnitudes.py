"""A RoFormer that hears magnitudes, against NumPy and against what it must not depend on."""

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.load import load_model
from jaxsep.checkpoints.torch.convert import save_torch
from jaxsep.errors import UserError
from jaxsep.models.roformer.bands import bands_of, fixed_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.flops import count_flops
from jaxsep.models.roformer.magnitudes import features
from jaxsep.models.weights import arrays_of
from jaxsep.separation.runner import Runner
from jaxsep.separation.stream import Stream
from jaxsep.training.distillation import teacher_config
from tests.helpers import noise, snr, tiny_roformer_config
from tests.models.tiny import dense, random_model, sigmoid, stored_config, weights_under
from tests.streaming.helpers import RATE, streamed, whole

# Two bands share weights, and the last has cells of two bins, with one bin left over.
FIELDS = {
    "features": "magnitude",
    "channels": 2,
    "n_fft": 512,
    "hop": 256,
    "bands": fixed_bands([30, 30, 50, 147]),
}
CELLS = [[b] for b in range(110)] + [[b, b + 1] for b in range(110, 257, 2)]
BANDS = [(0, 0, 0, 30), (0, 1, 30, 60), (1, 0, 60, 110), (2, 0, 110, 184)]
separate = jax.jit(lambda model, mixture: model(mixture).stems[:, 0])


@pytest.fixture(scope="module")
def model():
    return random_model(tiny_roformer_config(**FIELDS))


def numpy_features(left, right):
    tilt = 1 + (np.arange(257) * RATE / 512 / 200) ** 1.5
    powers = (
        np.pad(abs(x / 2) ** 2 * tilt, [(0, 0), (0, 1)]) for x in (left + right, left - right)
    )
    mid, side = (np.stack([x[:, cell].mean(1) for cell in CELLS], 1) for x in powers)
    level = (mid + side).mean()
    loudness = (mid / level) ** 0.15
    share = side / (mid + side + 1e-6 * level)
    return np.stack([3 * (loudness - 0.7), 4 * (loudness - loudness.mean(0)), 3 * share], 1)


def test_all_around_the_blocks_is_as_in_numpy(model):
    mixture, arrays = noise(2, 2048) * np.linspace(0.1, 1, 2048, dtype="f"), arrays_of(model)
    stft = {"nperseg": 512, "noverlap": 256}
    left, right = scipy.signal.stft(mixture.astype("d"), boundary="even", **stft)[2].mT
    heard, tokens, gains = numpy_features(left, right), [], np.zeros((9, 2, 258))
    for run, place, start, stop in BANDS:
        split = weights_under(arrays, f"band_split.runs.{run}.")
        x = heard[..., start:stop].reshape(9, -1)
        tokens.append(dense(split, "linear", x) + split["bias"][place])
    tokens = jax.jit(lambda model, x: model.trunk(x)[0])(model, np.float32(tokens)[:, None])
    for (run, _, start, stop), x in zip(BANDS, np.asarray(tokens)[:, 0], strict=True):
        head = weights_under(arrays, f"heads.0.runs.{run}.")
        y = 1.1 * sigmoid(dense(head, "last", np.tanh(dense(head, "hidden.0", x))) - 1)
        for cell, pair in zip(CELLS[start:stop], y.reshape(9, 2, -1).T, strict=True):
            gains[..., cell] = pair.T[..., None]
    gains[..., 0] = 0
    mid, side = gains[:, 0, :257] * (left + right) / 2, gains[:, 1, :257] * (left - right) / 2
    wanted = scipy.signal.istft(np.stack([mid + side, mid - side]).mT, **stft)[1]
    assert snr(wanted, separate(model, mixture[None])[0]) > 90


@settings(max_examples=15, deadline=None)
@given(st.floats(-8, 6), st.sampled_from([-1, 1]), st.booleans())
def test_the_stem_follows_the_level_polarity_and_sides(model, exponent, sign, mirrored):
    def changed(audio):
        return np.float32(sign * 10**exponent) * np.asarray(audio)[:, :: -1 if mirrored else 1]

    mixture = noise(1, 2, 2048)
    assert snr(changed(separate(model, mixture)), separate(model, changed(mixture))) > 80


@pytest.mark.parametrize("channels", [1, 3])
def test_equal_channels_are_heard_alike_however_many(model, channels):
    audio, heard = (
        noise(1, 1, 2048),
        jax.jit(lambda x: features(model.config.stft(x), model.config)),
    )
    assert snr(heard(audio.repeat(2, axis=1)), heard(audio.repeat(channels, axis=1))) > 100


@pytest.mark.parametrize("hiss", [0, 1e-4])
def test_silence_beside_the_music_does_not_change_its_features(model, hiss):
    spectrum = np.asarray(model.config.stft(noise(1, 2, 2048)))
    heard = jax.jit(lambda x: features(x, model.config)[:, :9])
    assert snr(heard(spectrum), heard(np.concatenate([spectrum, hiss * spectrum], 2))) > 100


@pytest.mark.parametrize("hiss", [0, 1e-4])
def test_silence_is_heard_as_the_mean_of_the_music_in_the_centre(model, hiss):
    spectrum = np.asarray(model.config.stft(noise(1, 2, 2048)))
    heard = jax.jit(lambda x: features(x, model.config))
    music, silence = np.split(heard(np.concatenate([spectrum, hiss * spectrum], 2))[0], 2)
    np.testing.assert_allclose(silence[:, 0] - music[:, 0].mean(axis=0), 0, atol=1e-5)
    assert not silence[:, 1:].any()


def test_a_number_of_bands_gives_mel_bands_side_by_side():
    starts, stops = np.transpose(bands_of(RoFormerConfig(features="magnitude", bands=12)))
    assert (starts[0], stops[-1], list(starts[1:])) == (0, 1025, list(stops[:-1]))
    assert list(starts) == [start for start, _ in bands_of(RoFormerConfig(bands=12))]


def test_bands_that_overlap_are_refused():
    with pytest.raises(UserError, match="each must start where the last one stops"):
        tiny_roformer_config(features="magnitude")


def test_the_estimators_operations_are_counted(model):
    sizes = [
        arrays_of(model)[f"heads.0.runs.{run}.{layer}.kernel"].size
        for run, *_ in BANDS
        for layer in ("hidden.0", "last")
    ]
    assert count_flops(model.config).mask_estimator == 2 * 9 * sum(sizes)


def test_only_a_file_that_has_them_names_the_field(model, tmp_path):
    assert stored_config(model, tmp_path)["features"] == "magnitude"
    assert "features" not in stored_config(random_model(tiny_roformer_config()), tmp_path)


def test_an_int8_file_separates_nearly_the_same(model, tmp_path):
    save_model(path := tmp_path / "model.safetensors", model, int8=True)
    mixture = noise(1, 2, 2048)
    assert 20 < snr(separate(model, mixture), separate(load_model(path), mixture)) < 80


def test_it_has_no_pytorch_form(model, tmp_path):
    with pytest.raises(UserError, match="No PyTorch model reads magnitudes"):
        save_torch(tmp_path / "model.ckpt", model)
    assert not any(tmp_path.iterdir())


def test_gains_are_not_compared_with_a_complex_mask(model):
    teacher = tiny_roformer_config(**FIELDS | {"features": "complex"})
    with pytest.raises(UserError, match=r"model\.features is magnitude, but the teacher's is comp"):
        teacher_config(teacher, model.config)


@pytest.fixture(scope="module")
def windowed():
    return Runner(random_model(tiny_roformer_config(**FIELDS, window=2)))


def test_a_stream_is_the_whole_pass_where_every_chunk_has_the_same_means(windowed):
    period = noise(2, 9 * 256)  # A chunk has nine frames.
    audio = np.tile(period - period.mean(axis=1, keepdims=True), 60)
    later = slice(5 * period.shape[1], -period.shape[1])
    live = streamed(Stream(windowed, RATE, 2), audio)
    assert snr(whole(windowed, audio)[:, later], live[:, later]) > 35


def test_a_stream_forgets_a_loud_past_after_a_chunk(windowed):
    now = noise(2, 4 * 2048)
    first, second = (
        streamed(Stream(windowed, RATE, 2), np.hstack([gain * noise(2, 2048, seed=1), now]))
        for gain in (0, 1e3)
    )
    assert snr(first[:, 3328:3840], second[:, 3328:3840]) < 20
    assert snr(first[:, -2048:], second[:, -2048:]) > 90


@pytest.mark.parametrize("gain", [1e-6, 1e3])
def test_a_stream_is_independent_of_level(windowed, gain):
    audio = noise(2, 6000)
    usual, other = (streamed(Stream(windowed, RATE, 2), x) for x in (audio, gain * audio))
    assert snr(gain * usual, other) > 80
