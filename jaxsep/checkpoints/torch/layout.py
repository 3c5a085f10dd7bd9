"""What the names and shapes of a PyTorch RoFormer's tensors say about its architecture."""

import collections
import dataclasses
import enum
import re
from collections.abc import Iterable, Mapping

from jaxsep.checkpoints.limits import check_size
from jaxsep.checkpoints.tensors import Shape
from jaxsep.errors import UserError


class Variant(enum.Enum):
    """A kind of RoFormer that we do not implement: its name, and what its tensors' names hold."""

    POPE = "PoPE", r"pope_embed"
    HYPER_CONNECTIONS = "hyper-connections", r"\.(static|dynamic)_alpha"
    VALUE_RESIDUAL = "value residual learning", r"to_value_residual_mix"
    SHARED_BIASES = "shared biases", r"^linear_\d+_bias_0|shared_(qkv|out)_bias|to_qkv\.bias"
    HYPERACE = "HyperACE", r"\.segm\.|hyperace"
    FNO = "FNO (Fourier neural operator) heads", r"fno_blocks"
    LORA = "LoRA weights", r"\.lora_"

    @property
    def refusal(self) -> str:
        """What to tell its user."""
        remedy = "Run it with its author's code, or choose one from `jaxsep models`."
        if self is Variant.LORA:
            remedy = "Merge them into the base model's, and save that without them."
        return f"this RoFormer uses {self.value[0]}, which jaxsep does not implement. {remedy}"


@dataclasses.dataclass(frozen=True)
class Layout:
    mel: bool
    features: tuple[int, ...]
    """The size of each band's input: bins x channels x 2."""
    sinks: int
    options: dict[str, int]
    """The options that shapes settle, by msst's names."""


def layout_of(shapes: Mapping[str, Shape]) -> Layout:
    """Reads a few tensors only. The import checks every one against the result."""
    if any(re.search(r"band_split\.|mask_estimators\.|to_qkv\.", name) for name in shapes):
        for variant in Variant:
            if any(map(re.compile(variant.value[1]).search, shapes)):
                raise UserError(variant.refusal)
    if not any(name.startswith("band_split.to_features.") for name in shapes):
        raise UserError(
            f"these are not a RoFormer's weights (the first is {next(iter(shapes), 'missing')}). "
            "Of PyTorch models, only Mel-Band and Band-Split RoFormers can be read."
        )
    mel = any(re.fullmatch(r"layers\.\d+\.\d+\.norm\.gamma", name) for name in shapes)
    bands = _count(shapes, "band_split.to_features.")
    check_size("the number of bands", bands)
    split = [_shape(shapes, f"band_split.to_features.{band}.1.weight", 2) for band in range(bands)]
    dim = collections.Counter(shape[0] for shape in split).most_common(1)[0][0]
    options = {"dim": dim, **_trunk(shapes), **_heads(shapes, dim, mel)}
    if options["num_stems"] * bands * options["mask_estimator_depth"] > len(shapes):
        raise UserError("the weights lack most of their mask estimators' tensors.")
    sinks = _shape(shapes, "sink_tokens", 3)[0] if "sink_tokens" in shapes else 0
    return Layout(mel, tuple(shape[1] for shape in split), sinks, options)


def _trunk(shapes: Mapping[str, Shape]) -> dict[str, int]:
    linear = "layers.0.0.layers.0.0.temperature" in shapes
    time, frequency = (f"layers.0.{index + linear}.layers." for index in range(2))
    heads = _shape(shapes, f"{time}0.0.to_gates.weight", 2)[0]
    return {
        "depth": _count(shapes, "layers."),
        "heads": heads,
        "dim_head": _shape(shapes, f"{time}0.0.to_qkv.weight", 2)[0] // (3 * heads),
        "time_transformer_depth": _count(shapes, time),
        "freq_transformer_depth": _count(shapes, frequency),
        "linear_transformer_depth": _count(shapes, "layers.0.0.layers.") if linear else 0,
    }


def _heads(shapes: Mapping[str, Shape], dim: int, mel: bool) -> dict[str, int]:
    mlp = "mask_estimators.0.to_freqs.0.0."
    width = _shape(shapes, f"{mlp}0.weight", 2)[0]
    hidden = _count(shapes, mlp) // 2  # Linear layers alternate with activations.
    return {
        "num_stems": _count(shapes, "mask_estimators."),
        "mask_estimator_depth": hidden if mel else hidden + 1,
        **({"mlp_expansion_factor": width // dim} if hidden else {}),
    }


def _count(names: Iterable[str], prefix: str) -> int:
    """The length of the module list at `prefix`."""
    pattern = re.compile(re.escape(prefix) + r"([0-9]{1,6})\.")
    return 1 + max((int(found[1]) for name in names if (found := pattern.match(name))), default=-1)


def _shape(shapes: Mapping[str, Shape], name: str, rank: int) -> Shape:
    if name not in shapes:
        raise UserError(f"the weights lack {name}, which every RoFormer has.")
    if len(shapes[name]) != rank or 0 in shapes[name]:
        raise UserError(f"{name} has shape {shapes[name]}, which fits no RoFormer.")
    return shapes[name]
