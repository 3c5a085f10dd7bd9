"""Where the audio is, how it is divided, and how training examples are made from it."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from jaxsep.settings import Probability, settings

Decibels = Annotated[float, Field(ge=0, le=40)]


@settings
class AugmentConfig:
    """Random changes to training examples. A probability of zero turns a change off."""

    together: bool = False
    """Keeps a song's stems together, for pairs such as a dry sound and its reverb.

    All get the same crop, speed, level, polarity, sides, pan and equaliser. Nothing is remixed or
    muted, and `treble`, `reverb`, `drive`, `chorus`, `compress` and `harmony` are off.
    """
    remix: Probability = 0.5
    """The share of examples whose stems come from different songs and moments."""
    gain_db: Decibels = 6.0
    """Each stem's level moves by up to this much, either way."""
    polarity: Probability = 0.5
    """How often a stem is inverted."""
    swap_channels: Probability = 0.5
    """How often a stem's left and right are swapped."""
    speed: Probability = 0.3
    """How often audio is resampled, which moves pitch and tempo together.

    Each stem of a remix has its own speed. Stems that were played together share one.
    """
    semitones: Annotated[float, Field(ge=0, le=12)] = 2.0
    """The largest change of speed, either way."""
    eq: Probability = 0.3
    """How often a stem passes through a random three-band equaliser."""
    eq_db: Decibels = 6.0
    """The largest boost or cut of a band."""
    treble: Probability = 0.0
    """How often a stem recorded at a low sample rate is given made-up treble."""
    pan: Probability = 0.0
    """How often a stem is moved between the speakers, as a whole or by register."""
    reverb: Probability = 0.0
    """How often a stem is given synthetic reverb, which then counts as part of that stem."""
    drive: Probability = 0.0
    """How often a stem is soft-clipped, lightly or hard, at the same level."""
    chorus: Probability = 0.0
    """How often a stem is doubled by a late, wavering copy in each channel."""
    compress: Probability = 0.0
    """How often a stem's loud and soft moments are brought closer, at the same level."""
    harmony: Probability = 0.0
    """How often the model's stem is joined by copies at other pitches, at the same level."""
    layer: Probability = 0.0
    """How often each other stem of a remix is two songs' at once, which makes the mix dense."""
    limit: Probability = 0.0
    """How often the mixture's peaks are held down. The targets get the same gain."""
    mono: Probability = 0.0
    """How often a whole example is the same in all channels."""
    dip: Probability = 0.0
    """How often a whole example is far quieter for a stretch, as in a break or a soft opening."""


NO_AUGMENTATION = AugmentConfig(remix=0, gain_db=0, polarity=0, swap_channels=0, speed=0, eq=0)


@settings
class DataConfig:
    """Where the audio is, how it is divided, and how training examples are made from it.

    Example:
        ```python
        DataConfig(root="~/musdb18hq", augment=AugmentConfig(remix=0.9))
        ```
    """

    root: str | None = None
    """What `--data` sets: a folder, a CSV list, a `.stem.mp4` file, prepared shards or `demo`."""
    more_roots: tuple[str, ...] = ()
    """The other values of `--data`. Each is divided by itself, and its tracks join `root`'s."""
    valid_root: str | None = None
    """What `--valid` sets: the data to validate on, in place of held-out songs."""
    extra_roots: tuple[tuple[str, PositiveFloat], ...] = ()
    """More training data, as (root, weight) pairs. `root` has weight 1, and alone is tested on."""
    layout: Literal["auto", "songs", "stems", "multitrack", "plain"] = "auto"
    """For when names do not tell: `SONG/STEM.wav`, `STEM/SONG.wav`, `SONG/STEM/*.wav`, or plain
    songs with no stems."""
    ignore_stems: bool = False
    """Trains on the mixtures alone, as plain songs. Those of `valid_root` keep their stems."""
    teacher_stems: str | None = None
    """The folder that keeps a teacher's stems of plain songs. None is one in the cache."""
    fold: tuple[str, ...] = ()
    """The stems to keep apart. All others are summed into `other`. Empty keeps every stem."""
    literal_other: bool = False
    """Whether `other` is a stem like `drums` even beside `vocals` alone, not the instrumental."""

    mir1k_split: Literal["singers", "random", "tammy", "trio"] = "singers"
    """How MIR-1K is divided.

    "singers" trains on abjones and amy, and tests on the rest. "random" tests on a fixed fifth of
    the clips. "tammy" tests on that singer, and validates on 12 clips of the others. "trio"
    tests on khair, stool and tammy, whom the built-in models have not heard.
    """
    valid_share: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The share of training songs held out for validation, unless the data set names its own.

    Zero holds out nothing, and trains on a data set's own validation tracks too.
    """

    active_bias: Probability = 0.9
    """How often a crop in which the model's stem is silent is drawn again."""
    target_free: Probability = 0.05
    """The share of examples in which the target is muted: for a model of several, one of them."""
    augment: AugmentConfig = AugmentConfig()
    """The random changes to training examples."""

    threads: PositiveInt = 1
    """Threads that make examples, in each worker."""
    workers: NonNegativeInt | None = None
    """Processes that make examples. With 0, the threads run in the training process.

    None leaves it to the trainer: 0 on a CPU, and on accelerators what cores and memory allow.
    """
    prefetch: PositiveInt = 2
    """Batches that each worker keeps ready."""

    @property
    def roots(self) -> tuple[str, ...]:
        """`root` and `more_roots`."""
        return (self.root, *self.more_roots) if self.root else self.more_roots
