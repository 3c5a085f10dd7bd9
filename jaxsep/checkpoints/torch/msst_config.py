"""From a community YAML to our config, checked against the weights, and back."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import yaml
from pydantic import NonNegativeInt, PositiveInt

from jaxsep.checkpoints.limits import check_sizes
from jaxsep.checkpoints.torch.layout import Layout
from jaxsep.checkpoints.torch.msst_options import (
    FIELDS,
    MelOptions,
    Options,
    check_supported,
    parse_options,
)
from jaxsep.checkpoints.torch.msst_stems import assumed_stems as assumed_stems
from jaxsep.checkpoints.torch.msst_stems import stem_names
from jaxsep.errors import UserError
from jaxsep.models.roformer.bands import bands_of, fixed_bands, mel_bands
from jaxsep.models.roformer.config import Band, RoFormerConfig
from jaxsep.settings import settings
from jaxsep.stems import assign_names

logger = logging.getLogger(__name__)

PUBLISHED_WINDOW, PUBLISHED_SINKS = 10, 8
PUBLISHED_CHUNK_SECONDS = 8
COMMON_RATES = (44100, 48000, 16000, 22050, 32000, 24000, 8000, 11025, 88200, 96000)
# Sections of our own, because msst refuses what it does not know under `model:`.
_WSA, _OURS = "windowed_sink_attention", "jaxsep"
_KINDS = {True: "Mel-Band", False: "Band-Split (BS)"}


class Mismatch(UserError):
    """The YAML is not the one for these weights."""


@settings
class _Surroundings:
    """What we take from the sections other than `model:`."""

    sample_rate: PositiveInt | None
    chunk_size: PositiveInt | None
    instruments: tuple[str, ...] | None
    target_instrument: str | None
    window: NonNegativeInt | None
    stems: tuple[str, ...] | None


def fitting_options(document: Any, layout: Layout) -> Options:
    """The YAML's `model:` section. Raises `Mismatch` unless it gives the shapes of the weights."""
    if not isinstance(document, dict) or not (section := _section(document, "model")):
        raise Mismatch("it has no `model:` section. Name the YAML that came with the weights.")
    if (telling := "freqs_per_bands" if layout.mel else "num_bands") in section:
        raise _mismatch(
            f"model.{telling} makes it a {_KINDS[not layout.mel]} RoFormer's config, "
            f"but the weights are {_KINDS[layout.mel]}"
        )
    if not section.keys() & {"dim", "depth"}:
        raise _mismatch("model.dim and model.depth are missing, so it describes no RoFormer")
    options = parse_options(section, layout.mel)
    _check_fit(options, section, layout)
    return options


def config_from_yaml(
    document: Any,
    layout: Layout,
    names: Sequence[str] | None = None,
    warn: Callable[[str], None] = logger.warning,
) -> RoFormerConfig:
    """`names` overrule the YAML's for the stems. `warn` is told what had to be assumed."""
    return _config(document, fitting_options(document, layout), layout.sinks, names, warn)


def model_to_train(document: Any) -> RoFormerConfig:
    """The model that a YAML describes by itself, with its chunk size for training."""
    section = _section(document, "model") if isinstance(document, dict) else {}
    if not section.keys() >= {"dim", "depth"}:
        raise UserError("it describes no RoFormer: model.dim and model.depth are missing.")
    mel = "freqs_per_bands" not in section and bool(section.keys() & {"num_bands", "sample_rate"})
    options, windowed = parse_options(section, mel), _section(document, _WSA).get("window")
    sinks = 0 if windowed is None else PUBLISHED_SINKS
    return _config(document | {"inference": None}, options, sinks, None, logger.warning)


def _config(
    document: Any,
    options: Options,
    sinks: int,
    names: Sequence[str] | None,
    warn: Callable[[str], None],
) -> RoFormerConfig:
    check_supported(_section(document, "model"))
    audio, training = _section(document, "audio"), _section(document, "training")
    rest = _Surroundings(
        sample_rate=audio.get("sample_rate"),
        chunk_size=_section(document, "inference").get("chunk_size", audio.get("chunk_size")),
        instruments=training.get("instruments"),
        target_instrument=training.get("target_instrument"),
        window=_section(document, _WSA).get("window"),
        stems=_section(document, _OURS).get("stems"),
    )
    window = rest.window
    if sinks and "window" not in _section(document, _WSA):
        window = PUBLISHED_WINDOW
        warn(f"The weights have sinks, but the YAML no window. Assumed {window}.")
    rate = rest.sample_rate or options.sample_rate
    heads = options.num_stems
    names = (
        names
        or rest.stems
        or stem_names(rest.instruments or (), rest.target_instrument, heads, warn)
    )
    stems, rest_called = assign_names(names, heads)
    return config_from_options(
        options,
        stems=stems,
        rest=rest_called,
        sample_rate=rate,
        chunk_size=rest.chunk_size or PUBLISHED_CHUNK_SECONDS * rate,
        window=window,
        sinks=sinks,
    )


def config_from_options(options: Options, **rest: Any) -> RoFormerConfig:
    fields = {ours: getattr(options, theirs) for theirs, ours in FIELDS.items()}
    if options.stft_win_length == options.stft_n_fft:
        fields["win_length"] = None
    config = RoFormerConfig(
        **fields,
        **rest,
        channels=1 + options.stereo,
        bands=options.bands,
        norm="each" if isinstance(options, MelOptions) else "final",
        mask_hidden_layers=options.mask_hidden_layers,
    )
    check_sizes(config)
    return config


def features_of(bands: tuple[Band, ...], channels: int) -> tuple[int, ...]:
    return tuple(2 * channels * (stop - start) for start, stop in bands)


def yaml_of(config: RoFormerConfig) -> str:
    """The YAML from which msst builds this model."""
    if config.channels > 2:
        raise UserError(f"msst's RoFormers are mono or stereo, not of {config.channels} channels.")
    model = {theirs: getattr(config, ours) for theirs, ours in FIELDS.items()}
    model["stft_win_length"] = config.win_length or config.n_fft
    model |= {"stereo": config.channels == 2, "num_stems": len(config.stems)}
    model |= _mel_section(config) if config.norm == "each" else _band_split_section(config)
    target = config.stems[0] if len(config.stems) == 1 else None
    names = (target, config.rest) if target and config.rest else config.stems
    document: dict[str, Any] = {
        "audio": {
            "chunk_size": config.chunk_size,
            "num_channels": config.channels,
            "sample_rate": config.sample_rate,
        },
        "model": model,
        "training": {"instruments": list(names), "target_instrument": target},
        "inference": {"batch_size": 1, "num_overlap": 2},
    }
    if config.window is not None or config.sinks:
        document[_WSA] = {"window": config.window}
    if stem_names(names, target, len(config.stems), lambda warning: None) != names:
        document[_OURS] = {"stems": list(names)}
    return yaml.dump(document, sort_keys=False)


def _mel_section(config: RoFormerConfig) -> dict[str, Any]:
    if config.win_length not in (None, config.n_fft):
        raise UserError("msst's Mel-Band RoFormer needs win_length to equal n_fft.")
    bands = bands_of(config)
    for rate in (config.sample_rate, *COMMON_RATES):
        if try_mel_bands(rate, config.n_fft, len(bands)) == bands:
            return {
                "mask_estimator_depth": config.mask_hidden_layers,
                "num_bands": len(bands),
                "sample_rate": rate,
                "match_input_audio_length": True,
            }
    raise UserError("msst has no such model: with norm 'each', its bands are mel bands.")


def _band_split_section(config: RoFormerConfig) -> dict[str, Any]:
    bands = bands_of(config)
    widths = tuple(stop - start for start, stop in bands)
    if fixed_bands(widths) != bands or len(bands) < 2:
        raise UserError("msst has no such model: with norm 'final', its bands lie side by side.")
    return {"mask_estimator_depth": config.mask_hidden_layers + 1, "freqs_per_bands": widths}


def try_mel_bands(sample_rate: int, n_fft: int, count: int) -> tuple[Band, ...]:
    """The mel bands, or none if there are too many for the FFT."""
    try:
        return mel_bands(sample_rate, n_fft, count)
    except UserError:
        return ()


def _check_fit(options: Options, section: Mapping[Any, Any], layout: Layout) -> None:
    def differs(key: str, needed: object) -> Mismatch:
        how = "" if key in section else " by default"
        given = f"model.{key} is {str(getattr(options, key)).lower()}{how}"
        return _mismatch(f"{given}, but the weights need {str(needed).lower()}")

    for key, needed in layout.options.items():
        if getattr(options, key) != needed:
            raise differs(key, needed)
    if isinstance(options, MelOptions):
        if options.num_bands != len(layout.features):
            raise differs("num_bands", len(layout.features))
        bands = try_mel_bands(options.sample_rate, options.stft_n_fft, options.num_bands)
        cause = "model.sample_rate and model.stft_n_fft give"
    else:
        bands, cause = options.bands, "model.freqs_per_bands gives"
    if features_of(bands, 2 - options.stereo) == layout.features:
        raise differs("stereo", not options.stereo)
    if features_of(bands, 1 + options.stereo) != layout.features:
        raise _mismatch(f"{cause} other bands than the weights have")
    if bands[-1][1] != options.stft_n_fft // 2 + 1:
        raise differs("stft_n_fft", 2 * (bands[-1][1] - 1))


def _mismatch(cause: str) -> Mismatch:
    return Mismatch(f"{cause}. Correct it, or name the YAML that came with the weights.")


def _section(document: Mapping[Any, Any], name: str) -> Mapping[Any, Any]:
    section = document.get(name) or {}
    if not isinstance(section, dict):
        raise Mismatch(f"`{name}:` must be a section of keys and values.")
    return section
