"""A DC offset is kept from the model and left in the rest."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsep
from jaxsep import Separator
from jaxsep.separation.offset import offset_of
from tests.audio.helpers import music
from tests.helpers import noise, snr
from tests.separation.helpers import toy

RATE = 8000
OFFSET = np.array([[0.05], [-0.03]], np.float32)
AUDIO = 0.01 * noise(2, 5000)


def test_the_model_does_not_hear_it_and_the_rest_has_it(passes):
    separator = Separator(toy(0.25))
    stems = separator.separate(AUDIO + OFFSET, RATE)
    assert max(np.abs(each.mean(axis=-1)).max() for each in passes) < 2e-4
    assert snr(0.25 * AUDIO, stems["vocals"]) > 25
    np.testing.assert_allclose(sum(stems.values()), AUDIO + OFFSET, atol=1e-7)
    np.testing.assert_allclose(
        separator.forward(AUDIO[:, :1000] + OFFSET)[0], 0.25 * (AUDIO[:, :1000] + OFFSET)
    )


def test_a_model_that_has_its_own_rest_gets_it_there():
    stems = Separator(toy(0.25, 0.75, stems=("vocals", "Other"))).separate(AUDIO + OFFSET, RATE)
    assert snr(0.25 * AUDIO, stems["vocals"]) > 25
    np.testing.assert_allclose(sum(stems.values()), AUDIO + OFFSET, atol=1e-7)


def test_a_silent_gap_stays_silent():
    audio = AUDIO + OFFSET
    audio[:, 2100:2500] = 0
    vocals = Separator(toy()).separate(audio, RATE)["vocals"]
    assert not vocals[:, 2100:2500].any() and np.abs(vocals).max() < 0.01


@given(seed=st.integers(0, 10**6), bass=st.floats(20, 80), seconds=st.sampled_from([1, 2, 8]))
def test_bass_and_noise_are_no_offset_and_do_not_hide_one(seed, bass, seconds):
    time = np.arange(seconds * RATE) / RATE
    audio = 0.1 * noise(2, len(time), seed=seed) + 0.5 * np.sin(2 * np.pi * bass * time + seed)
    assert offset_of(audio, RATE) is None
    if seconds > 1:
        np.testing.assert_allclose(offset_of(audio + OFFSET, RATE)[:, :1], OFFSET, atol=5e-4)


@pytest.mark.slow
def test_the_bundled_model_gives_the_same_vocals_with_an_offset_as_without():
    separator, time = jaxsep.load("small"), np.arange(88200) / 44100
    pitch = 2 * np.pi * 220 * time + 3 * np.sin(2 * np.pi * 5.5 * time)
    audio = sum(0.1 / n * np.sin(n * pitch) for n in range(1, 12)) + 0.1 * music(2, len(time))
    clean, shifted = (separator.separate(x, 44100)["vocals"] for x in (audio, audio + 0.05))
    assert snr(clean, shifted) > max(25, 10 + snr(clean, separator.forward(audio + 0.05)[0]))
