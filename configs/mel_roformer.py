"""Mel-Band RoFormer (Wang, Lu and Won 2023), trained from scratch on vocals.

    python train.py --config configs/mel_roformer.py --data MUSDB18HQ

Cost: 228 M weights, and about 12 TFLOP for each 8 s example (an estimate, not timed). It is a
job for many accelerators.
Score: the windowed sink attention paper's figure for the community checkpoint of this size is
12.12 dB vocals SDR on MUSDB18-HQ. The default recipe is ours, and we have not run it to the end.

    :mir1k   16 kHz mono, about 1 M weights, for a laptop; give --data MIR-1K.
             docs/results.md has its score
    :small   44.1 kHz stereo, 3 M weights, for a laptop. Of MIR-1K it keeps out only tammy.
             It is the model of `small-teacher-v1`. small.py learns much faster
    :demo    about a minute on the 6 s demo clip; it shows only that training works
"""

import dataclasses

from jaxsep.data.config import AugmentConfig, DataConfig
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.settings import override
from jaxsep.training.config import Config, LossConfig, ScheduleConfig, TrainConfig

default = Config(
    model=RoFormerConfig(attention_dropout=0.1, feed_forward_dropout=0.1, remat=True),
    train=TrainConfig(
        steps=1_000_000,
        micro_batch_size=1,
        precision="auto",
        optimizer="adamw",
        learning_rate=5e-4,
        weight_decay=0.01,
        schedule=ScheduleConfig(kind="step", factor=0.9, every=40_000, warmup_steps=1000),
        clip_norm=1.0,
        ema_decay=0.999,
    ),
)

# On validation clips, short runs gain about 0.5 dB from this loss and 0.2 dB from Muon.
laptop = TrainConfig(
    batch_per_device=4,
    tune_cpu=True,
    loss=LossConfig(waveform=0, stft=0, log_mse=1),
    muon=("blocks.*.kernel", "heads.*.hidden.*.kernel"),
    learning_rate=2.5e-3,
    schedule=ScheduleConfig(warmup_steps=50, cooldown=0.5),
    clip_norm=10.0,
    log_every=25,
    checkpoint_every=250,
    validate_every=500,
)

# With remat, the backward pass recomputes each piece in cache instead of fetching it from memory.
mir1k = Config(
    model=RoFormerConfig(
        sample_rate=16000,
        channels=1,
        chunk_size=63 * 512,
        n_fft=1024,
        hop=512,
        bands=24,
        dim=64,
        depth=2,
        heads=2,
        head_dim=32,
        mask_hidden_layers=1,
        mask_expansion=2,
        remat=True,
    ),
    # Two singers are all there is to learn from, so their pitch is varied widely.
    data=DataConfig(augment=AugmentConfig(remix=0.9, gain_db=3, speed=0.9, semitones=5, eq=0.5)),
    train=dataclasses.replace(laptop, steps=14_000),
)

# Up to 8 kHz these are the frames, bins and mel bands of :mir1k. Above, two bands lie side by side:
# mel bands there would take most of the weights, for little of a voice.
EDGES = [0, 8, 16, 24, 31, 39, 47, 55, 62, 70, 80, 90, 102, 116, 131, 148, 168, 190, 215, 243]
EDGES += [275, 312, 353, 400, 453, 513]

small = Config(
    model=RoFormerConfig(
        chunk_size=63 * 1408,
        n_fft=2816,
        hop=1408,
        bands=(*zip(EDGES, EDGES[2:], strict=False), (453, 896), (896, 1409)),
        dim=64,
        depth=3,
        heads=2,
        head_dim=32,
        mask_hidden_layers=1,
        mask_expansion=2,
        remat=True,
    ),
    data=DataConfig(
        mir1k_split="tammy",
        augment=AugmentConfig(
            remix=0.95,
            speed=0.7,
            semitones=5,
            eq=0.6,
            eq_db=8,
            treble=0.6,
            pan=0.3,
            reverb=0.5,
            drive=0.3,
            chorus=0.4,
        ),
    ),
    # A low floor pays so well for silence that the model mutes any voice that it is unsure of.
    train=override(laptop, {"steps": 10_000, "loss.log_mse_floor": 1e-3}),
)

demo = Config(
    model=RoFormerConfig(
        chunk_size=24576,
        hop=1024,
        bands=12,
        dim=32,
        depth=1,
        heads=2,
        head_dim=16,
        mask_hidden_layers=1,
        mask_expansion=1,
    ),
    data=DataConfig(root="demo", augment=AugmentConfig(remix=0.9, speed=0.8, eq=0)),
    train=TrainConfig(
        steps=200,
        batch_per_device=4,
        loss=LossConfig(stft_windows=(2048,), stft_hop=1024),
        learning_rate=5e-3,
        schedule=ScheduleConfig(kind="cosine", warmup_steps=10, floor=0.05),
        clip_norm=5.0,
        log_every=25,
        checkpoint_every=100,
        validate_every=100,
    ),
)

variants = {"default": default, "mir1k": mir1k, "small": small, "demo": demo}
