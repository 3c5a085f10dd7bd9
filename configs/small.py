"""The built-in vocal separators `small-teacher` and `small`: RoFormers that hear magnitudes.

    python train.py --config configs/small.py --data ~/songs
    python scripts/make_small.py SOURCES    # both variants, on the built-in models' own data

Cost: 1.4 M weights, and about two hours on two cores for both.
Score: docs/model-card.md has the scores, and the reasons for these settings.

    default    the teacher, with full attention
    :student   distils the run in its default folder, with a window of 10 and 8 pooled sinks,
               and also learns to stream at a latency of 0.2 s
"""

from jaxsep.data.config import AugmentConfig, DataConfig
from jaxsep.models.roformer.bands import fixed_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.settings import override
from jaxsep.training.config import Config, LossConfig, ScheduleConfig, TrainConfig
from jaxsep.training.config_files import default_workdir

teacher = Config(
    model=RoFormerConfig(
        features="magnitude",
        chunk_size=63 * 2048,
        n_fft=4096,
        hop=2048,
        bands=fixed_bands([128, 128, 128, 384, 1281]),
        dim=128,
        depth=3,
        heads=4,
        head_dim=32,
        mask_hidden_layers=0,
        remat=True,
    ),
    data=DataConfig(
        mir1k_split="trio",
        target_free=0.04,
        augment=AugmentConfig(
            remix=0.65,
            gain_db=4,
            speed=0.8,
            semitones=4,
            eq=0.6,
            eq_db=7,
            treble=0.3,
            pan=0.15,
            reverb=0.35,
            drive=0.12,
            chorus=0.2,
            compress=0.4,
            harmony=0.15,
            layer=0.25,
            limit=0.25,
            dip=0.2,
            mono=0.4,
        ),
    ),
    train=TrainConfig(
        steps=13_000,
        batch_size=8,
        precision="auto",
        tune_cpu=True,
        # A low floor pays so well for silence that the model mutes any voice that it is unsure of.
        loss=LossConfig(waveform=0, stft=0, log_mse=1, log_mse_floor=3e-4),
        optimizer="adamw",
        muon=("*.kernel",),
        learning_rate=2e-3,
        weight_decay=0.08,
        schedule=ScheduleConfig(warmup_steps=50, cooldown=0.7),
        clip_norm=10.0,
        log_every=50,
        checkpoint_every=250,
        validate_every=500,
    ),
)

student = override(
    teacher,
    {
        "model.window": 10,
        "model.sinks": 8,
        "model.pooled_sinks": True,
        "train.teacher": default_workdir("small"),
        "train.seed": 1,
        "train.steps": 2200,
        "train.learning_rate": 6e-4,
        "train.schedule.cooldown": 1,
        "train.loss.mask_mse": 20,
        "train.stream_latency": 0.2,
        "train.validate_every": 550,
    },
)

variants = {"default": teacher, "student": student}
