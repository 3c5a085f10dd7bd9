"""Random changes to a stem: its level, speed and tone, and what a studio does to it.

Delays are circular, so a reverb's tail comes back at the start of the crop, where it stands for the
sound that came before.
"""

import dataclasses

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from jaxsep.audio.biquads import filtered
from jaxsep.audio.channels import Audio
from jaxsep.data.config import AugmentConfig
from jaxsep.data.sources import is_silent

_EQ_BANDS = 3
_LOWEST_HZ = 60.0

Spectrum = Complex[np.ndarray, "channels bins"]

# A recording ends where less than this share of its energy lies above.
_EMPTY = 1e-7
_HIGHEST_HZ = 20_000
_PAN_POINTS = 6


def random_speed(rng: np.random.Generator, config: AugmentConfig) -> float:
    if rng.random() >= config.speed:
        return 1.0
    return 2 ** (rng.uniform(-config.semitones, config.semitones) / 12)


def shareable(config: AugmentConfig) -> AugmentConfig:
    """Only the linear changes that add no sound, and so keep a stem the effect of another."""
    return dataclasses.replace(config, remix=0, treble=0, reverb=0, drive=0, chorus=0)


def altered(
    rng: np.random.Generator, audio: Audio, sample_rate: int, config: AugmentConfig
) -> Audio:
    """A copy at a random level, perhaps inverted, mirrored, produced and equalised."""
    gain = 10 ** (rng.uniform(-config.gain_db, config.gain_db) / 20)
    if rng.random() < config.polarity:
        gain = -gain
    if rng.random() < config.swap_channels:
        audio = audio[::-1]
    audio = produced(rng, audio, sample_rate, config)
    if rng.random() < config.eq:
        equaliser = _random_equaliser(rng, sample_rate, config.eq_db)
        if not is_silent(audio):
            return filtered(audio, equaliser, gain)
    return np.multiply(audio, gain, dtype=np.float32)


def peaking_filter(
    centre_hz: float, gain_db: float, q: float, sample_rate: int
) -> Float[np.ndarray, "6"]:
    """A biquad with this gain at its centre, and none at 0 Hz or at the Nyquist frequency."""
    angle = 2 * np.pi * centre_hz / sample_rate
    width, height, middle = np.sin(angle) / (2 * q), 10 ** (gain_db / 40), -2 * np.cos(angle)
    zeros = [1 + width * height, middle, 1 - width * height]
    poles = [1 + width / height, middle, 1 - width / height]
    return np.array(zeros + poles) / poles[0]


def _random_equaliser(
    rng: np.random.Generator, sample_rate: int, limit_db: float
) -> Float[np.ndarray, "bands 6"]:
    """One wide band in each third of the spectrum, on a logarithmic scale."""
    places = (np.arange(_EQ_BANDS) + rng.random(_EQ_BANDS)) / _EQ_BANDS
    centres = _LOWEST_HZ * (0.4 * sample_rate / _LOWEST_HZ) ** places
    return np.stack(
        [
            peaking_filter(hz, rng.uniform(-limit_db, limit_db), rng.uniform(0.4, 1.4), sample_rate)
            for hz in centres
        ]
    )


def produced(
    rng: np.random.Generator, audio: Audio, sample_rate: int, config: AugmentConfig
) -> Audio:
    """The stem with those effects that chance picks."""
    for chance, change in [(config.drive, drive), (config.chorus, add_chorus)]:
        if chance and rng.random() < chance and audio.any():
            audio = change(rng, audio, sample_rate)
    effects = [(config.treble, add_treble), (config.pan, pan), (config.reverb, add_reverb)]
    chosen = [effect for chance, effect in effects if chance and rng.random() < chance]
    if not chosen or not audio.any():
        return audio
    spectrum = scipy.fft.rfft(audio)
    for effect in chosen:
        spectrum = effect(rng, spectrum, sample_rate)
    return scipy.fft.irfft(spectrum, audio.shape[-1]).astype(np.float32)


def drive(rng: np.random.Generator, audio: Audio, sample_rate: int) -> Audio:
    """Soft clipping that sets in at 0.5 to 4 times the stem's RMS level, which is kept."""
    level = np.sqrt(np.mean(np.square(audio, dtype=np.float64)))
    clipped = np.tanh(audio / (level * 2 ** rng.uniform(-1, 2)), dtype=np.float32)
    return clipped * np.float32(level / np.sqrt(np.mean(np.square(clipped))))


def add_chorus(rng: np.random.Generator, audio: Audio, sample_rate: int) -> Audio:
    """Adds to each channel a copy, 10 to 45 ms late and up to 20 cents out, at constant power."""
    samples, gain = audio.shape[-1], rng.uniform(0.3, 1)
    times, doubled = np.arange(samples, dtype=np.float32), audio.copy()
    for channel in doubled:
        hertz, phase = rng.uniform(0.3, 1), rng.uniform(0, 2 * np.pi)
        waver = np.sin(2 * np.pi * hertz / sample_rate * times + phase)
        late = sample_rate * (rng.uniform(0.012, 0.043) + rng.uniform(0.0005, 0.0018) * waver)
        channel += gain * np.interp((times - late) % samples, times, channel)
    return doubled / np.float32(np.hypot(1, gain))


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
