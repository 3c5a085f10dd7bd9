"""Fine-tune a RoFormer on your own songs, gently enough to keep what it knows.

    python train.py --config configs/finetune.py --init MODEL --data DIR [--valid DIR]

The run takes that model's sizes, stems, chunk size and weights. To teach it another stem, add
--set model.stems=piano.
Cost: 20,000 steps of about 12 TFLOP for each 8 s example at the published size (an estimate).
Score: that of the starting weights is logged at step 0, and the run stands for those until a
checkpoint beats them. The recipe is ours, and we have not run it on a published model.
"""

from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.training.config import Config, ScheduleConfig, TrainConfig

default = Config(
    model=RoFormerConfig(remat=True),
    train=TrainConfig(
        steps=20_000,
        micro_batch_size=1,
        precision="auto",
        init="kim-vocals",
        learning_rate=1e-5,
        schedule=ScheduleConfig(kind="plateau", warmup_steps=200),
        clip_norm=1.0,
        ema_decay=0.999,
        checkpoint_every=500,
        validate_every=500,
    ),
)

variants = {"default": default}
