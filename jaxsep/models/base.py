"""The protocol that every architecture meets, so that one trainer and one separator serve all."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Complex
from pydantic import PositiveInt

from jaxsep.arrays import Key, Maps, Mask, Mixture, Scalar, Stems
from jaxsep.audio.stft import Stft
from jaxsep.runtime.hosts import DEVICE_AXIS as DEVICE_AXIS
from jaxsep.settings import settings
from jaxsep.stems import check_stem_names


class Window(NamedTuple):
    size: int | None
    """A frame attends to those within `size // 2` of it; None for all frames."""
    sinks: int


class Reduction(NamedTuple):
    """How many times fewer operations a model needs than it would with full attention."""

    attention: float
    whole_model: float


@settings
class ModelConfig:
    """What every model states, and all that the trainer, evaluator and separator know of it.

    A subclass is decorated with `settings`, which makes it a frozen dataclass whose fields are
    checked by their types. It adds its own fields, and overrides the properties that differ.
    """

    architecture: str
    """The model's name in stored files. A subclass gives it as this field's default."""
    stems: tuple[str, ...] = ("vocals",)
    """What the model estimates, in order."""
    rest: str | None = None
    """For a model of one stem, what the mixture minus it is called: `reverb` beside `noreverb`.

    None names it after the stem: `accompaniment` for `vocals`, and `no_drums` for `drums`.
    """
    sample_rate: PositiveInt = 44100
    """In Hz. Audio at another rate is resampled."""
    channels: PositiveInt = 2
    """How many the model hears at once."""
    chunk_size: PositiveInt = 352800
    """Samples in a training example, and by default in a chunk when separating."""

    # Names in these lists that a config has no field for are passed over.
    device_fields: ClassVar[tuple[str, ...]] = ("dtype",)
    """Fields that say how to compute on a device. A teacher runs with its student's."""
    run_fields: ClassVar[tuple[str, ...]] = ("remat",)
    """Fields that say how to train. Like `device_fields`, they never come from another model."""
    resizable_fields: ClassVar[tuple[str, ...]] = ("stems",)
    """Fields that may differ from a model's that is started from. Their arrays start afresh."""
    cuttable_fields: ClassVar[tuple[str, ...]] = ()
    """Sizes that `Model.cut` can lower."""
    mask_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that say what the mask means. A teacher's must be its student's."""
    stem_modules: ClassVar[str | None] = None
    """The attribute that lists one module for each stem. Those follow their stems by name."""

    def __post_init__(self) -> None:
        check_stem_names(self.stems)
        if self.rest is not None and len(self.stems) == 1:
            check_stem_names([*self.stems, self.rest])

    @property
    def default_overlap(self) -> int:
        """Samples that neighbouring chunks share when separating."""
        return self.chunk_size // 2

    @property
    def linear_in_length(self) -> bool:
        """Whether cost grows only linearly with length, so that a whole song fits one pass."""
        return False

    @property
    def look_ahead(self) -> int | None:
        """How many later frames of `stft` a frame depends on, for a model with a `stepper`."""
        return None

    @property
    def uses_references(self) -> bool:
        """Whether the model takes example clips of its stems, which training then supplies."""
        return False

    @property
    def stages(self) -> tuple[str, ...]:
        """Parts of the model, by attribute, that train in turn for equal shares of a run."""
        return ()

    @property
    def stft(self) -> Stft | None:
        """The transform that the model's mask lies on, if it has one."""
        return None

    @property
    def attention_window(self) -> Window | None:
        """For a model whose time attention can take a window; see `Model.attention_maps`."""
        return None

    def with_window(self, size: int) -> Self | None:
        """The config of the same weights under this window, or None if they cannot take one."""
        return None

    @property
    def backend_in_use(self) -> str | None:
        """The attention back end that runs on the default device, if there is a choice."""
        return None

    def values_of(self, names: Iterable[str]) -> dict[str, Any]:
        """The values of those of these fields that the config has."""
        return {name: getattr(self, name) for name in names if hasattr(self, name)}


class Estimate(NamedTuple):
    """What a model gives for a batch of mixtures."""

    stems: Stems
    """The audio, as (batch, stems, channels, samples)."""
    mask: Mask | None = None
    """The mask on the mixture's STFT, where the model has one. Distillation compares these."""
    extras: Any = None
    """Whatever else `Model.own_losses` needs."""


class Stepper(Protocol):
    """Separates a live signal a few frames at a time, and keeps what it needs of the past."""

    @property
    def warm_up(self) -> int:
        """How many steps with no frame present must come before the signal."""

    def start(self) -> Any:
        """The first state: a tree of NumPy arrays, whose shapes never change."""

    def __call__(
        self,
        model: Any,
        state: Any,
        spectrum: Complex[Array, "channels frames bins"],
        present: Bool[Array, " frames"],
    ) -> tuple[Any, Complex[Array, "stems channels frames bins"]]:
        """The next state, and the stems of the frames that lie the look-ahead before these.

        A frame is not `present` if it lies before the signal's start or after its end.
        """


class Model(nnx.Module):
    """A separator, built as `Architecture(config, rngs=nnx.Rngs(seed))`.

    Trained weights are `nnx.Param`s. Other stored arrays, such as batch statistics, are other kinds
    of `nnx.Variable`. A model holds no random state, and no array outside a variable.

    Args:
        config: Its settings. A subclass names their class in its own `config` annotation.
        rngs: The source of its first weights.
    """

    config: ModelConfig

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.config = config

    def __call__(
        self, mixture: Mixture, *, key: Key = None, references: Stems | None = None
    ) -> Estimate:
        """Separates a mixture of any length into stems of that length.

        Args:
            mixture: (batch, channels, samples), at the model's rate.
            key: A random key means training: dropout is on, and batch statistics are updated over
                the mapped axis `DEVICE_AXIS`.
            references: Other clips of the same stems, for a model that `uses_references`.
        """
        raise NotImplementedError

    def own_losses(self, estimate: Estimate, targets: Stems, stage: int) -> dict[str, Scalar]:
        """Weighted loss terms on the model's internals, which the trainer adds to its own.

        Args:
            estimate: What the model gave.
            targets: The true stems.
            stage: The index into `config.stages`, and 0 for a model that has none.
        """
        return {}

    def attention_maps(self, mixture: Mixture) -> Maps:
        """Attention weights to draw, by title, averaged over the batch and over heads.

        With an `attention_window`, the maps titled "time ..." run over the sinks, then the frames.

        Args:
            mixture: (batch, channels, samples), at the model's rate.
        """
        return {}

    def stepper(self, frames: int, look_ahead: int) -> Stepper:
        """How to stream a model whose config has a `look_ahead`. Any other streams by chunks.

        Args:
            frames: How many each step takes and gives.
            look_ahead: The frames by which output trails input, up to `config.look_ahead`.
        """
        raise NotImplementedError

    def cut(self, config: ModelConfig, saliency: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of a smaller model that keeps what matters most in this one.

        Args:
            config: This model's, with some of its `cuttable_fields` lowered.
            saliency: How much each weight matters to the output, in arrays like the weights'.
        """
        raise NotImplementedError

    def flops(self, samples: int) -> int | None:
        """The operations in one pass over this many samples, if the model can count them."""
        return None

    def flop_reduction(self) -> Reduction | None:
        """What the model's attention window saves, if it can count that."""
        return None
