import dataclasses

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from jaxsep.audio.resample import resample
from jaxsep.data.config import NO_AUGMENTATION
from jaxsep.data.sampling.augment import pitch_shifted, produced
from tests.helpers import noise

RATE = 44100
seeds = pytest.mark.parametrize("seed", range(4))


def apply(audio, seed, *effects):
    config = dataclasses.replace(NO_AUGMENTATION, **dict.fromkeys(effects, 1))
    return produced(np.random.default_rng(seed), audio, RATE, config)


def band(audio, low, high):
    sections = scipy.signal.butter(12, (low, high), "bandpass", fs=RATE, output="sos")
    return scipy.signal.sosfiltfilt(sections, audio)


def decibels(audio, reference):
    return 10 * np.log10(np.sum(audio**2) / np.sum(reference**2))


@seeds
def test_made_up_treble_sounds_with_the_voice_and_leaves_the_rest(seed):
    narrow = noise(1, 32000, seed=seed)
    narrow[:, 16000:] *= 1e-3
    audio = resample(narrow, 16000, RATE)[:, 5000:-5000]  # Cut off while it sounds, as crops are.
    wide = apply(audio, seed, "treble")
    treble = band(wide, 9000, 16000)
    assert -20 < decibels(treble, audio) < -3
    assert decibels(treble[:, RATE:-4000], treble) < -40
    assert decibels(band(wide - audio, 100, 5000)[:, 4000:-4000], audio) < -60


def test_a_full_spectrum_gets_no_treble():
    np.testing.assert_allclose(apply(noise(2, 9000), 0, "treble"), noise(2, 9000), atol=1e-6)


@seeds
def test_panning_keeps_the_power_of_a_centred_stem(seed):
    audio = noise(1, 9000).repeat(2, axis=0)
    moved = apply(audio, seed, "pan")
    assert decibels(moved, audio) == pytest.approx(0, abs=1e-3)
    assert decibels(moved[0] - moved[1], audio) > -40


@seeds
def test_reverb_follows_a_click_and_differs_between_the_ears(seed):
    click = np.zeros((2, 2 * RATE), np.float32)
    click[:, 100] = 1
    tail = apply(click, seed, "reverb") - click
    assert np.abs(tail[:, :300]).max() < 1e-6
    assert -18 < decibels(tail, click) < -4
    assert decibels(tail[:, RATE:], tail) < -35
    assert abs(np.corrcoef(tail)[0, 1]) < 0.2


@seeds
def test_drive_keeps_the_level_and_adds_odd_harmonics(seed):
    tone = np.sin(2 * np.pi * 100 * np.arange(RATE, dtype=np.float32) / RATE)[None]
    driven = apply(tone, seed, "drive")
    power = np.abs(np.fft.rfft(driven[0])) ** 2
    assert decibels(driven, tone) == pytest.approx(0, abs=1e-3)
    assert power[300] > 1e-5 * power[100] > 1e3 * power[200]
    assert driven.max() < 1


@seeds
def test_chorus_repeats_a_click_later_and_apart_in_each_ear(seed):
    click = np.zeros((2, RATE), np.float32)
    click[:, 100] = 1
    doubled = apply(click, seed, "chorus")
    late = (1 + doubled[:, 101:].argmax(axis=-1)) / RATE
    assert np.all((late > 0.01) & (late < 0.045)) and late[0] != late[1]
    assert np.count_nonzero(doubled) <= 8
    assert -1.5 < decibels(doubled, click) < 0.1


@seeds
def test_compression_brings_loud_and_soft_closer_at_the_same_level(seed):
    audio = noise(2, 2 * RATE, seed=seed) * np.repeat(np.float32([1, 0.1]), RATE)
    even = apply(audio, seed, "compress")
    assert decibels(even, audio) == pytest.approx(0, abs=1e-3)
    assert 0 < decibels(even[:, : RATE // 2], even[:, -RATE // 2 :]) < 18.6


@pytest.mark.parametrize("semitones", [-12, -5, 3, 7])
def test_a_shifted_note_has_the_new_pitch_and_the_old_timing(semitones):
    time = np.arange(2 * RATE, dtype=np.float32) / RATE
    note = np.sin(2 * np.pi * 330 * time) * (abs(time - 1) < 0.5)
    shifted, hertz = pitch_shifted(note, semitones, RATE), 330 * 2 ** (semitones / 12)
    assert decibels(band(shifted, hertz - 15, hertz + 15), note) == pytest.approx(0, abs=0.7)
    assert abs(shifted[abs(time - 1) > 0.58]).max() < 0.01


@given(st.integers(1, 3), st.integers(1, 300), st.sampled_from([0, 1e-20, 1]), st.integers(0, 99))
def test_any_crop_keeps_its_shape_and_silence_stays(channels, samples, level, seed):
    audio = np.float32(level) * noise(channels, samples)
    result = apply(audio, seed, "compress", "harmony", "drive", "chorus", "treble", "pan", "reverb")
    assert (result.shape, result.dtype) == (audio.shape, np.float32)
    assert np.abs(result).max() <= 100 * level
