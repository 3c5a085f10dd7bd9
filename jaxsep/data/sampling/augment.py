"""Random changes to a stem: its level, speed and tone, and what a studio does to it.

Delays are circular, so a reverb's tail comes back at the start of the crop, where it stands for the
sound that came before.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Complex, Float

from jaxsep.audio.biquads import filtered
from jaxsep.audio.channels import Audio
from jaxsep.audio.resample import resample
from jaxsep.data.config import AugmentConfig
from jaxsep.data.sources import is_silent
from jaxsep.settings import override

_EQ_BANDS = 3
_LOWEST_HZ = 60.0

Spectrum = Complex[np.ndarray, "channels bins"]

# A recording ends where less than this share of its energy lies above.
_EMPTY = 1e-7
_HIGHEST_HZ = 20_000
_PAN_POINTS = 6
_INTERVALS = (-12, -7, -5, -4, -3, 3, 4, 5, 7)
_GRAIN_SECONDS = 0.06
_SEARCH_SECONDS = 0.012
_ENVELOPE_SECONDS = 0.003


def random_speed(rng: np.random.Generator, config: AugmentConfig) -> float:
    if rng.random() >= config.speed:
        return 1.0
    return 2 ** (rng.uniform(-config.semitones, config.semitones) / 12)


def shareable(config: AugmentConfig) -> AugmentConfig:
    """Only the linear changes that add no sound, and so keep a stem the effect of another."""
    off = "remix", "treble", "reverb", "drive", "chorus", "compress", "harmony"
    return override(config, dict.fromkeys(off, 0))


def happens(rng: np.random.Generator, chance: float) -> bool:
    """A change that is off draws nothing, so a new one leaves a stored run's examples alone."""
    return bool(chance) and rng.random() < chance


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
    changes = [(config.compress, compress), (config.harmony, add_harmony)]
    for chance, change in [*changes, (config.drive, drive), (config.chorus, add_chorus)]:
        if happens(rng, chance) and audio.any():
            audio = change(rng, audio, sample_rate)
    effects = [(config.treble, add_treble), (config.pan, pan), (config.reverb, add_reverb)]
    chosen = [effect for chance, effect in effects if happens(rng, chance)]
    if not chosen or not audio.any():
        return audio
    spectrum = scipy.fft.rfft(audio)
    for effect in chosen:
        spectrum = effect(rng, spectrum, sample_rate)
    return scipy.fft.irfft(spectrum, audio.shape[-1]).astype(np.float32)


def drive(rng: np.random.Generator, audio: Audio, sample_rate: int) -> Audio:
    """Soft clipping that sets in at 0.5 to 4 times the stem's RMS level, which is kept."""
    level = _level(audio)
    clipped = np.tanh(audio / (level * 2 ** rng.uniform(-1, 2)), dtype=np.float32)
    return clipped * np.float32(level / np.sqrt(np.mean(np.square(clipped))))


def compress(rng: np.random.Generator, audio: Audio, sample_rate: int) -> Audio:
    """A ratio of 2 to 8, from a threshold up to 18 dB below the stem's RMS level, which is kept."""
    level, step = _level(audio), round(_ENVELOPE_SECONDS * sample_rate)
    power = _in_blocks(np.square(audio / np.float32(level)), step).mean(axis=(0, 2))
    width = round(rng.uniform(0.02, 0.12) / _ENVELOPE_SECONDS)
    power = scipy.ndimage.uniform_filter1d(power, width, mode="nearest")
    over = np.maximum(power / 10 ** -rng.uniform(0, 1.8), 1)
    gain = over ** ((1 / rng.uniform(2, 8) - 1) / 2)
    return _at_level(audio * _per_sample(gain, step, audio.shape[-1]), level)


def dip_gain(
    rng: np.random.Generator, audio: Audio, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    """10 to 55 dB down over a stretch, which may reach either end. Each fade takes 10 to 300 ms."""
    time, seconds = np.arange(audio.shape[-1]) / sample_rate, audio.shape[-1] / sample_rate
    middle, half = rng.uniform(0, seconds), rng.uniform(0.15, 0.5) * seconds
    fade = np.exp(rng.uniform(np.log(0.01), np.log(0.3)))
    inside = np.clip((half - np.abs(time - middle)) / fade, 0, 1)
    return (10 ** (-rng.uniform(10, 55) / 20 * inside)).astype(np.float32)


def limiter_gain(
    rng: np.random.Generator, mixture: Audio, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    """A smooth gain that holds the peaks to a ceiling 6 to 12 dB above the RMS level."""
    ceiling = _level(mixture) * 10 ** (rng.uniform(6, 12) / 20)
    step = round(_ENVELOPE_SECONDS * sample_rate)
    peaks = _in_blocks(np.abs(mixture), step).max(axis=(0, 2))
    # Each peak is held for longer than the smoothing reaches, so that none gets through.
    width = 2 * int(rng.integers(1, 8)) + 1
    held = scipy.ndimage.maximum_filter1d(peaks, width + 2, mode="nearest")
    gain = scipy.ndimage.uniform_filter1d(
        ceiling / np.maximum(held, ceiling), width, mode="nearest"
    )
    return _per_sample(gain, step, mixture.shape[-1])


def add_harmony(rng: np.random.Generator, audio: Audio, sample_rate: int) -> Audio:
    """Adds one or two copies, a third to an octave away and 2 to 12 dB down, each to one side."""
    voices, centre = audio.copy(), audio.mean(axis=0)
    for interval in rng.choice(_INTERVALS, rng.integers(1, 3), replace=False):
        copy = pitch_shifted(centre, interval + rng.uniform(-0.15, 0.15), sample_rate)
        copy = np.roll(copy, round(rng.uniform(0, 0.03) * sample_rate))
        sides = 1 + rng.uniform(-0.8, 0.8) * np.linspace(-1, 1, len(audio)) * (len(audio) > 1)
        voices += (10 ** (-rng.uniform(2, 12) / 20) * np.sqrt(sides)).astype("f4")[:, None] * copy
    return _at_level(voices, _level(audio))


def pitch_shifted(
    signal: Float[np.ndarray, " samples"], semitones: float, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    """Another pitch with the same timing: the signal is resampled, and laid out again in grains.

    Each grain is taken from where it best continues the last (WSOLA; Verhelst and Roelands 1993).
    """
    ratio, hop = 2 ** (semitones / 12), round(_GRAIN_SECONDS * sample_rate / 2)
    search, grains = round(_SEARCH_SECONDS * sample_rate), len(signal) // hop + 2
    source = resample(signal, round(sample_rate * ratio), sample_rate)
    source = np.pad(source, (hop + search, round(2 * hop / ratio) + 3 * hop + 2 * search))
    window = np.hanning(2 * hop + 1)[:-1].astype(np.float32)
    shifted, start = np.zeros((grains + 1) * hop, np.float32), search - hop
    for grain in range(grains):
        first, follows = round(grain * hop / ratio), source[start + hop :][:hop]
        likeness = np.correlate(source[first:][: hop + 2 * search : 4], follows[::4])
        start = first + 4 * int(likeness.argmax()) if follows.any() else first + search
        shifted[grain * hop :][: 2 * hop] += window * source[start:][: 2 * hop]
    return shifted[hop:][: len(signal)]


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


def _level(audio: Audio) -> float:
    return np.sqrt(np.mean(np.square(audio, dtype=np.float64)))


def _at_level(audio: Audio, level: float) -> Audio:
    return audio * np.float32(level / (_level(audio) or 1))


def _in_blocks(audio: Audio, step: int) -> Float[np.ndarray, "channels blocks step"]:
    return np.pad(audio, [(0, 0), (0, -audio.shape[-1] % step)]).reshape(len(audio), -1, step)


def _per_sample(
    gains: Float[np.ndarray, " blocks"], step: int, samples: int
) -> Float[np.ndarray, " samples"]:
    """Moves in a straight line from each block's gain to the next one's."""
    gains = gains.astype(np.float32)
    rises = np.diff(gains, append=gains[-1])[:, None] * (np.arange(step, dtype=np.float32) / step)
    return (gains[:, None] + rises).ravel()[:samples]
