"""Windowed sink attention (Benetatos, Zang and Leistikow 2025): distil a RoFormer into a student
whose frames attend to a window of 10 and to 8 sinks.

    python train.py --config configs/wsa.py --data MUSDB18HQ [--teacher MODEL]

Cost: 200,000 steps of about 13 TFLOP for each 8 s example, as the compiler counts them
(docs/kernels.md). The paper used A100 80 GB cards and cites msst's settings, which for its teacher
are mixed precision and a batch of 4. Ours is one example on each device, so 4 on four devices; on
fewer, add --set train.batch_size=4. The paper names no augmentation, and this config has our
default one (docs/models/roformer.md).
Score: the paper's figures on MUSDB18-HQ vocals, after training on private data, are 11.17 dB SDR
and 8.60 dB cSDR, against the teacher's 12.12 and 9.89 dB.

The student takes its architecture and first weights from the teacher. Fields that are written in
`model` below outrank the teacher's.

    :fast    a student cut to half the teacher's width and heads, for a quarter of the FLOPs.
             The recipe is ours, and we have run only its first steps
    :whole   3-minute examples in bfloat16, one on each device of 32 GB
    :mir1k, :small, :demo   for the runs of those variants of mel_roformer.py
"""

import dataclasses

from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.settings import override
from jaxsep.training.config import Config, LossConfig, ScheduleConfig, TrainConfig
from jaxsep.training.config_files import default_workdir, load_config

default = Config(
    model=RoFormerConfig(window=10, sinks=8, remat=True),
    train=TrainConfig(
        steps=200_000,
        micro_batch_size=1,
        precision="auto",
        teacher="kim-vocals",
        own_fields=("window", "sinks"),
        loss=LossConfig(waveform=1, stft=1, mask_mse=1, mask_cosine=1),
        optimizer="adam",
        learning_rate=1e-5,
    ),
)

whole = override(
    default,
    {
        "model.chunk_size": 180 * 44100,
        "model.dtype": "bfloat16",
        "train.own_fields": (*default.train.own_fields, "chunk_size"),
        "train.log_every": 10,
        "train.checkpoint_every": 100,
        "train.validate_every": 500,
    },
)

# Cutting loses more than a window does, so this one takes larger steps.
fast = override(
    default,
    {
        "model.pooled_sinks": True,
        "model.dim": 192,
        "model.heads": 4,
        "model.mask_expansion": 2,
        "train.learning_rate": 2e-4,
        "train.schedule": ScheduleConfig(warmup_steps=500, cooldown=0.5),
        "train.clip_norm": 1.0,
    },
)


def student_of(variant: str, *, steps: int, learning_rate: float) -> Config:
    """Distils the run that a variant of mel_roformer.py leaves in its default folder."""
    spec = f"mel_roformer:{variant}"
    teacher = load_config(spec)
    # log_mse has about 20 times the gradient of the paper's loss, so the masks' terms follow.
    weight = 20 if teacher.train.loss.log_mse else 1
    return Config(
        model=override(teacher.model, {"window": 10, "sinks": 8}),
        data=teacher.data,
        train=dataclasses.replace(
            teacher.train,
            steps=steps,
            learning_rate=learning_rate,
            teacher=default_workdir(spec),
            own_fields=default.train.own_fields,
            loss=dataclasses.replace(teacher.train.loss, mask_mse=weight, mask_cosine=weight),
        ),
    )


variants = {
    "default": default,
    "fast": fast,
    "whole": whole,
    "mir1k": student_of("mir1k", steps=2000, learning_rate=1e-3),
    "small": student_of("small", steps=800, learning_rate=7e-4),
    "demo": student_of("demo", steps=50, learning_rate=1e-3),
}
