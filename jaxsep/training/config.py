"""What a training run is made of: a model, data, and how to train."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from jaxsep import losses
from jaxsep.data.config import DataConfig
from jaxsep.errors import UserError
from jaxsep.models.base import ModelConfig
from jaxsep.models.registry import model_config
from jaxsep.settings import Probability, settings, written_fields

TASK_FIELDS = ("stems", "chunk_size")
Decay = Annotated[float, Field(ge=0, lt=1)]


@settings
class LossConfig:
    """The weight of each loss term, and the terms' settings. The model's `own_losses` are added."""

    waveform: NonNegativeFloat = 1.0
    """The mean absolute error of the audio."""
    stft: NonNegativeFloat = 1.0
    """The mean modulus of the error's STFT, summed over `stft_windows`."""
    si_snr: NonNegativeFloat = 0.0
    """The scale-invariant SNR in dB, with its sign turned."""
    log_mse: NonNegativeFloat = 0.0
    """The error's power in dB: SDR with its sign turned, but defined for a silent target too."""
    mask_mse: NonNegativeFloat = 0.0
    """The mean squared difference between the model's complex mask and the teacher's."""
    mask_cosine: NonNegativeFloat = 0.0
    """1 minus the cosine between the model's mask and the teacher's, for each example."""
    extra: dict[str, NonNegativeFloat] = dataclasses.field(default_factory=dict, hash=False)
    """The weights of terms from `jaxsep.losses.register`, by name."""

    log_mse_floor: PositiveFloat = losses.LOG_MSE_FLOOR
    """The error power below which `log_mse` flattens, so that silent targets do not dominate."""
    stft_windows: tuple[Annotated[int, Field(ge=2)], ...] = losses.STFT_WINDOWS
    """The lengths of the `stft` term's Hann windows, in samples."""
    stft_hop: PositiveInt = losses.STFT_HOP
    """The samples between that term's frames, at every length."""
    stft_min_fft: NonNegativeInt | None = None
    """Shorter windows are zero-padded to this; None for the model's `n_fft`, if it has one."""

    def __post_init__(self) -> None:
        for name in self.extra.keys() & {field.name for field in dataclasses.fields(self)}:
            raise UserError(f"extra: {name!r} is built in. Set train.loss.{name}, or rename yours.")
        if self.stft and not self.stft_windows:
            raise UserError("stft_windows is empty. Name a window, or set the weight stft to 0.")

    @property
    def distils(self) -> bool:
        return bool(self.mask_mse or self.mask_cosine)


@settings
class ScheduleConfig:
    """How the learning rate moves. Any kind may have a linear warm-up and cool-down."""

    kind: Literal["constant", "step", "plateau", "cosine"] = "constant"
    """The rate stays, drops at set steps, drops when validation stalls, or follows a cosine."""
    warmup_steps: NonNegativeInt = 0
    """The first steps, over which the rate rises linearly."""
    cooldown: Probability = 0.0
    """The share of the run, at its end, over which the rate falls linearly towards zero."""
    factor: Probability = 0.5
    """What each drop of a step or plateau schedule multiplies the rate by."""
    every: PositiveInt | None = None
    """A step schedule drops each time this many steps have passed."""
    at: tuple[Probability, ...] = ()
    """A step schedule also drops at each of these fractions of the run."""
    patience: PositiveInt = 3
    """A plateau schedule drops after this many validations in a row without a best score."""
    floor: Probability = 0.0
    """The least fraction of the full rate, and the one a cosine ends at."""

    def __post_init__(self) -> None:
        if self.kind == "step" and not (self.every or self.at):
            raise UserError("a step schedule needs `every` (steps) or `at` (fractions of the run).")


@settings
class TrainConfig:
    """How to train: the batch, the losses, the optimiser, where to start and when to save.

    Example:
        ```python
        TrainConfig(steps=10_000, batch_size=8, schedule=ScheduleConfig(kind="cosine"))
        ```
    """

    steps: PositiveInt = 200_000
    """The step to train up to."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Of the first weights, the data and dropout."""

    batch_size: PositiveInt | None = None
    """Examples in a step, over all devices; None for `batch_per_device` on each."""
    batch_per_device: PositiveInt = 1
    """Without `batch_size`, the batch is this times the devices at the run's start."""
    micro_batch_size: PositiveInt | None = None
    """The most examples a device takes at once. Over a larger share, gradients accumulate."""
    tune_cpu: bool = False
    """On a CPU, each core takes its own share of the batch. Faster for a small model, but each
    holds a copy of the weights, and freed memory is not given back."""
    precision: Literal["auto", "float32", "tensorfloat32", "bfloat16"] | None = None
    """Of the step's matrix products; None for the model's `dtype`. "auto" is bfloat16 on an
    accelerator that has it, and else None. Weights and the stored model are not changed."""

    loss: LossConfig = LossConfig()
    """The terms to minimise, and their weights."""
    stream_latency: PositiveFloat | None = None
    """Each example is also streamed at this latency in seconds, and the audio terms count for that
    too. It teaches a windowed model to do without its look-ahead."""
    optimizer: Literal["adam", "adamw"] = "adam"
    """For all trained weights but those in `muon`."""
    muon: tuple[str, ...] = ()
    """Patterns, as in `freeze`, of matrices that Muon moves instead, by steps of Adam's size."""
    learning_rate: PositiveFloat = 1e-3
    """The full rate, which `schedule` scales."""
    schedule: ScheduleConfig = ScheduleConfig()
    """How the rate moves over the run."""
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    """The decay rates of Adam's first and second moments."""
    weight_decay: NonNegativeFloat = 0.0
    """Adam adds this multiple of the weights to the gradient; AdamW, to the update."""
    clip_norm: PositiveFloat | None = None
    """The largest global norm of the gradient; None for no limit."""
    ema_decay: Decay | None = None
    """Keeps a moving average of the weights, which validation and separation then use."""
    max_skipped: PositiveInt = 20
    """The run stops after this many non-finite steps in a row."""

    teacher: str | None = None
    """The model to distil: a name, a run folder or a file. It gives plain songs their stems.

    With a mask term in `loss`, it also gives the student its architecture and first weights.
    """
    more_teachers: tuple[str, ...] = ()
    """The other values of `--teacher`. The stems of plain songs are the mean of all teachers'."""
    teacher_config: str | None = None
    """The YAML of a PyTorch `teacher`, if it does not lie beside it."""
    init: str | None = None
    """The model that gives the architecture and first weights; None for the teacher, if any."""
    init_config: str | None = None
    """The YAML of a PyTorch `init`, if it does not lie beside it."""
    fresh_weights: bool = False
    """Takes only the architecture from `init` or the teacher, and starts from random weights."""
    own_fields: tuple[str, ...] = TASK_FIELDS
    """The fields of `model` that stay as they are when another model gives the architecture.

    With `init` alone, `stems` and `chunk_size` stay only if the config or the user named them.
    """
    written_fields: tuple[str, ...] = ()
    """Fields of `model` that outrank the teacher's. `Config` lists here those that were written."""
    freeze: tuple[str, ...] = ()
    """Shell-style patterns. Weights whose dotted names match are not trained."""

    log_every: PositiveInt = 100
    """Steps between rows of the log. The last step is always logged."""
    checkpoint_every: PositiveInt = 1000
    """Steps between checkpoints. The last step is always saved."""
    keep_checkpoints: PositiveInt = 2
    """How many of the latest checkpoints stay. The best one stays too."""
    validate_every: PositiveInt | None = 5000
    """Steps between validations. None turns validation off."""
    profile: bool = False
    """Whether to trace five steps, from the fourth after launch, for TensorBoard."""

    def __post_init__(self) -> None:
        if self.schedule.kind == "plateau" and not self.validate_every:
            raise UserError("a plateau schedule needs validation. Set validate_every.")
        if self.more_teachers and not self.teacher:
            raise UserError("more_teachers needs a first one. Set teacher.")

    @property
    def source(self) -> str | None:
        """The model that gives the architecture, if one does."""
        return self.init or (self.teacher if self.loss.distils else None)


@settings
class Config:
    """A whole training run.

    With a teacher, the fields that are written in `model`, or changed with `override`, outrank the
    teacher's. The others come from it.
    """

    model: Annotated[ModelConfig, BeforeValidator(model_config)]
    """The config of any known architecture."""
    data: DataConfig = DataConfig()
    """Where the audio is, and how examples are made from it."""
    train: TrainConfig = TrainConfig()
    """The losses, the optimiser, and how long and how to train."""

    def __post_init__(self) -> None:
        self._keep(written_fields(self.model))

    def _after_override(self, changes: Iterable[str]) -> None:
        self._keep(name.split(".")[1] for name in changes if name.startswith("model."))

    @property
    def own_fields(self) -> set[str]:
        """The fields of `model` that outrank those of `train.source`."""
        train, own = self.train, set(self.train.own_fields)
        if not train.loss.distils:
            own -= {name for name in TASK_FIELDS if self._is_default(name)}
        return own | {*train.written_fields, *self.model.device_fields, *self.model.run_fields}

    def _is_default(self, name: str) -> bool:
        defaults = {field.name: field.default for field in dataclasses.fields(self.model)}
        return getattr(self.model, name) == defaults[name]

    def _keep(self, names: Iterable[str]) -> None:
        if not self.train.loss.distils:  # Any other value shows by itself that it was named.
            names = [name for name in names if name in TASK_FIELDS and self._is_default(name)]
        kept = tuple(dict.fromkeys([*self.train.written_fields, *names]))
        if kept != self.train.written_fields:
            object.__setattr__(self, "train", dataclasses.replace(self.train, written_fields=kept))
