"""What a studio does to a stem: its bandwidth, its place between the speakers, and its room.

Each acts on the spectrum of the whole crop. That is circular, so a reverb's tail comes back at the
start, where it stands for the sound that came before the crop.
"""

import numpy as np
import scipy.fft
from jaxtyping import Complex

from jaxsep.data.config import AugmentConfig
from jaxsep.data.sources import Audio

Spectrum = Complex[np.ndarray, "channels bins"]

# A recording ends where less than this share of its energy lies above.
_EMPTY = 1e-7
_HIGHEST_HZ = 20_000
_PAN_POINTS = 6


def produced(
    rng: np.random.Generator, audio: Audio, sample_rate: int, config: AugmentConfig
) -> Audio:
    """The stem with those effects that chance picks."""
    effects = [(config.treble, add_treble), (config.pan, pan), (config.reverb, add_reverb)]
    chosen = [effect for chance, effect in effects if chance and rng.random() < chance]
    if not chosen or not audio.any():
        return audio
    spectrum = scipy.fft.rfft(audio)
    for effect in chosen:
        spectrum = effect(rng, spectrum, sample_rate)
    return scipy.fft.irfft(spectrum, audio.shape[-1]).astype(np.float32)


def add_treble(rng: np.random.Generator, spectrum: Spectrum, sample_rate: int) -> Spectrum:
    """Fills the empty top of a spectrum with ever quieter copies of the octave below it.

    A shift in frequency keeps the timing, so a consonant's new treble sounds with the consonant.
    """
    bins = spectrum.shape[-1]
    windowed = np.diff(spectrum, 2)  # By a Hann window, since the crop's cut ends reach every bin.
    above = np.cumsum(np.square(np.abs(windowed), dtype=np.float64).sum(axis=0)[::-1])[::-1]
    edge = int(0.9 * np.count_nonzero(above > _EMPTY * above[:1]))  # Short of the filter's slope.
    top = min(bins, round(2 * bins * _HIGHEST_HZ / sample_rate))
    if not 2 <= edge < 0.7 * top:
        return spectrum
    octave, fall = spectrum[:, edge // 2 : edge], 10 ** (-rng.uniform(3, 9) / 20)
    copies = [octave * fall ** (n + 1) for n in range(-(-(top - edge) // octave.shape[-1]))]
    filled = spectrum.copy()
    filled[:, edge:top] += np.concatenate(copies, axis=-1)[:, : top - edge]
    return filled


def pan(rng: np.random.Generator, spectrum: Spectrum, sample_rate: int) -> Spectrum:
    """Moves a stereo stem at constant power, as a whole or, like a band of players, by register."""
    if len(spectrum) != 2:
        return spectrum
    places = rng.uniform(-0.8, 0.8, rng.choice([1, _PAN_POINTS]))
    register = np.sqrt(np.linspace(0, 1, spectrum.shape[-1]))
    place = np.interp(register, np.linspace(0, 0.6, len(places)), places)
    return spectrum * np.sqrt([1 - place, 1 + place], dtype=np.float32)


def add_reverb(rng: np.random.Generator, spectrum: Spectrum, sample_rate: int) -> Spectrum:
    """Adds a tail of dying noise, 4 to 18 dB below the stem and different in each channel."""
    channels, samples = len(spectrum), max(2 * spectrum.shape[-1] - 2, 1)
    decay, delay = rng.uniform(0.2, 1.5), rng.uniform(0.005, 0.04)
    seconds = np.arange(min(samples, round(decay * sample_rate)), dtype=np.float32) / sample_rate
    tail = rng.standard_normal((channels, len(seconds)), np.float32)
    tail *= (seconds >= delay) * 1e-3 ** (seconds / decay)
    tail *= 10 ** (-rng.uniform(4, 18) / 20) / (np.linalg.norm(tail, axis=-1, keepdims=True) + 1e-9)
    return spectrum * (1 + scipy.fft.rfft(tail, samples))
