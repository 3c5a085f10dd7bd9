"""The changes to a whole example: dense mixes, limiting, dips and mono."""

import dataclasses

import numpy as np
import pytest

from jaxsep.data.config import NO_AUGMENTATION
from jaxsep.data.sampling.augment import dip_gain, limiter_gain
from tests.data.helpers import RATE, batches, model, opened, tone, write
from tests.helpers import noise, snr

VOICE_HZ, MUSIC_HZ = 500, (1000, 1500, 2000, 2500)


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    root = tmp_path_factory.mktemp("tones")
    for hertz in MUSIC_HZ:
        write(root / f"{hertz}/vocals.wav", tone(VOICE_HZ, 9000) * [[1], [0.5]])
        write(root / f"{hertz}/other.wav", tone(hertz, 9000) * [[0.5], [1]])
    return root


def examples(root, **changes):
    """The mixtures, vocals and music."""
    augment = dataclasses.replace(NO_AUGMENTATION, **changes)
    dataset = opened(root, valid_share=0, target_free=0, augment=augment)
    [batch] = batches(dataset, model(chunk_size=4000), 1, batch_size=12)
    return batch["mixture"], batch["targets"][:, 0], batch["mixture"] - batch["targets"][:, 0]


def pitches(audio):
    """How many sound in each example."""
    power = np.abs(np.fft.rfft(audio[:, 0] * np.hanning(4000))) ** 2
    sounds = power > 0.005 * power.max(axis=1, keepdims=True)
    return (np.diff(sounds.astype(int)) > 0).sum(axis=1)


def test_layers_add_a_second_song_to_the_music_alone(tones):
    _, vocals, music = examples(tones, remix=1, layer=1)
    assert set(pitches(vocals)) == {1}
    assert np.median(pitches(music)) == 2


def test_harmonies_are_added_to_the_models_stem_alone(tones):
    _, vocals, music = examples(tones, harmony=1)
    assert pitches(vocals).min() >= 2
    assert set(pitches(music)) == {1}


def test_mono_is_the_mean_of_the_channels(tones):
    for usual, mono in zip(examples(tones), examples(tones, mono=1), strict=True):
        assert snr(usual.mean(axis=1, keepdims=True).repeat(2, axis=1), mono) > 100


def test_the_target_gets_the_limiters_gain(tmp_path):
    loud = noise(2, 9000) * np.where(np.arange(9000) % 1000 < 30, 20, 1)
    write(tmp_path / "vocals.wav", loud)
    write(tmp_path / "other.wav", 0.5 * loud)
    mixture, vocals, _ = examples(tmp_path, limit=1)
    assert snr(mixture, 1.5 * vocals) > 100
    assert abs(mixture).max() < 0.5 * abs(examples(tmp_path)[0]).max()


@pytest.mark.parametrize("seed", range(6))
def test_no_peak_passes_the_limiter_and_the_rest_is_left(seed):
    audio = noise(2, 2 * RATE, seed=seed).clip(-0.15, 0.15)
    audio[seed % 2, 4000 + 7 * seed] = 2
    gain = limiter_gain(np.random.default_rng(seed), audio, RATE)
    assert abs(audio * gain).max() < 4 * audio.std()
    assert gain[:3000].min() == gain[5000:].min() == pytest.approx(1)
    assert abs(np.diff(gain)).max() < 0.02


def test_a_dip_lowers_every_stem_alike(tones):
    usual, dipped = examples(tones), examples(tones, dip=1)
    for stem in 1, 2:
        assert snr(usual[0] * dipped[stem], dipped[0] * usual[stem]) > 90
    assert (dipped[0].std(axis=(1, 2)) < 0.99 * usual[0].std(axis=(1, 2))).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_dip_is_one_stretch_of_the_stated_depth(seed):
    gain = 20 * np.log10(dip_gain(np.random.default_rng(seed), noise(2, 3 * RATE), RATE))
    assert -55 < gain.min() < -10 and gain.max() == 0
    assert np.diff(np.flatnonzero(gain)).max() == 1
    assert abs(np.diff(gain)).max() < 55 / (0.01 * RATE)
