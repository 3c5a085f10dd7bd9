"""The formats that can be written, and what each can hold."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxsep.errors import UserError, suggestion

FLOAT_DEPTH = 32
_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
MP3_BIT_RATES = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
LOW_MP3_BIT_RATES = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
"""In kbit/s, at rates from 32 kHz up and below that."""


@dataclasses.dataclass(frozen=True)
class Format:
    name: str
    muxer: str
    codecs: Mapping[int | None, str]
    """FFmpeg's encoder for each bit depth, the default first. A lossy format has no depth."""
    muxer_options: Mapping[str, str] = dataclasses.field(default_factory=dict)
    bit_rate_per_channel: int = 0
    holds_cover: bool = True
    max_channels: int | None = None
    rates: tuple[int, ...] | None = None
    bit_rates: Sequence[int] = ()
    """The kbit/s that can be asked for, for all channels together."""

    def depth(self, bit_depth: int | None) -> int | None:
        """`bit_depth` if the format has it; the format's default for None."""
        if bit_depth is None:
            return next(iter(self.codecs))
        if bit_depth not in self.codecs:
            depths = " or ".join(str(depth) for depth in self.codecs if depth)
            remedy = f"Choose {depths}." if depths else "Leave the bit depth out."
            raise UserError(f"{self.name} has no bit depth of {bit_depth}. {remedy}")
        return bit_depth

    def check_bit_rate(self, bitrate: int | None) -> None:
        if bitrate is None or bitrate in self.bit_rates:
            return
        if not self.bit_rates:
            raise UserError(
                f"{self.name} is lossless. Leave the bit rate out, or write mp3, m4a or opus."
            )
        choices = ", ".join(map(str, self.bit_rates))
        if isinstance(self.bit_rates, range):
            choices = f"{self.bit_rates[0]} to {self.bit_rates[-1]}"
        raise UserError(f"{self.name} has no bit rate of {bitrate} kbit/s. Choose from {choices}.")

    def bit_rate(self, bitrate: int | None, rate: int, channels: int) -> int:
        """The encoder's nearest kbit/s to `bitrate`, or to the default, for such audio."""
        wanted = bitrate or self.bit_rate_per_channel * channels // 1000
        if self.name == "mp3":
            possible: Sequence[int] = MP3_BIT_RATES if rate >= 32000 else LOW_MP3_BIT_RATES
            # Below 16 kHz, LAME stops at 64.
            possible = tuple(each for each in possible if rate >= 16000 or each <= 64)
            return min(possible, key=lambda each: abs(each - wanted))
        # An AAC frame has at most six bits a sample.
        return min(wanted, channels * (6 * rate // 1000 if self.name == "m4a" else 256))

    def fit(self, rate: int, channels: int) -> tuple[int, int]:
        """The rate and channels in which to write such audio. Only a lossy format changes them."""
        if self.rates and rate not in self.rates:
            higher = [each for each in self.rates if each > rate]
            halves = [each for each in self.rates if rate % each == 0 and each >= 44100]
            rate = min(higher) if higher else max(halves or self.rates)
        if self.bit_rates and self.max_channels and channels > self.max_channels:
            channels = 2
        self.check_holds(rate, channels)
        return rate, channels

    def check_holds(self, rate: int, channels: int) -> None:
        if self.rates and rate not in self.rates:
            raise UserError(f"{self.name} cannot hold a rate of {rate} Hz. Write wav instead.")
        if self.max_channels and channels > self.max_channels:
            raise UserError(f"{self.name} cannot hold {channels} channels. Write wav instead.")


FORMATS = {
    each.name: each
    for each in (
        Format(
            "wav",
            "wav",
            {FLOAT_DEPTH: "pcm_f32le", 24: "pcm_s24le", 16: "pcm_s16le"},
            {"rf64": "auto"},
            holds_cover=False,
        ),
        Format("flac", "flac", {24: "flac", 16: "flac"}, max_channels=8),
        Format(
            "mp3",
            "mp3",
            {None: "libmp3lame"},
            bit_rate_per_channel=160_000,
            max_channels=2,
            rates=_MPEG_RATES,
            bit_rates=sorted({*LOW_MP3_BIT_RATES, *MP3_BIT_RATES}),
        ),
        Format(
            "m4a",
            "mp4",
            {None: "aac"},
            {"brand": "M4A "},
            bit_rate_per_channel=128_000,
            max_channels=6,
            rates=(7350, *_MPEG_RATES, 64000, 88200, 96000),
            bit_rates=range(8, 1537),
        ),
        Format(
            "opus",
            "ogg",
            {None: "libopus"},
            bit_rate_per_channel=96_000,
            max_channels=8,
            rates=(48000,),
            bit_rates=range(6, 2049),
        ),
    )
}


def format_named(name: str) -> Format:
    """The format of a name or a suffix, in any letter case."""
    name = name.lower().removeprefix(".")
    if name not in FORMATS:
        raise UserError(f"cannot write the format {name!r}. {suggestion(name, FORMATS)}")
    return FORMATS[name]
