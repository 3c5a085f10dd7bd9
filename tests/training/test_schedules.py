import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsep.errors import UserError
from jaxsep.training.config import ScheduleConfig, TrainConfig
from jaxsep.training.optimizer import learning_rate
from jaxsep.training.state import Progress
from jaxsep.training.step import batch_layout


def rates(**schedule):
    train = TrainConfig(steps=8, learning_rate=1, schedule=ScheduleConfig(**schedule))
    return [learning_rate(train, done) for done in range(8)]


def test_constant_and_step_schedules():
    assert rates() == [1] * 8
    assert rates(warmup_steps=4) == [0.25, 0.5, 0.75, 1, 1, 1, 1, 1]
    assert rates(kind="step", every=3) == [1, 1, 1, 0.5, 0.5, 0.5, 0.25, 0.25]
    assert rates(kind="step", at=(0.5, 0.75), floor=0.3) == [1, 1, 1, 1, 0.5, 0.5, 0.3, 0.3]


def test_a_cooldown_ends_any_schedule_with_a_straight_fall():
    assert rates(cooldown=0.5) == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    assert rates(kind="step", every=4, cooldown=0.25, floor=0.3) == [1] * 4 + [0.5] * 3 + [0.3]


def test_cosine_is_optax_s_after_the_warm_up():
    theirs = optax.cosine_decay_schedule(1, 6, alpha=0.1)
    expected = [0.5, 1, *(float(theirs(step)) for step in range(6))]
    assert rates(kind="cosine", warmup_steps=2, floor=0.1) == pytest.approx(expected)


def test_a_plateau_is_so_many_validations_without_a_best_score():
    progress, plateaus = Progress(), []
    for progress.step, score in enumerate([1, 0, 2, 2, 1, 1, 1, 3]):
        progress.count_score(score, patience=2, may_be_best=True)
        plateaus.append(progress.plateaus)
    assert plateaus == [0, 0, 0, 0, 1, 1, 2, 2]
    assert (progress.best_step, progress.best_score) == (7, 3)


@given(st.integers(1, 64), st.integers(1, 64), st.none() | st.integers(1, 9))
def test_passes_cover_the_global_batch_within_the_limit(devices, share, limit):
    passes, size = batch_layout(
        TrainConfig(batch_size=devices * share, micro_batch_size=limit), devices
    )
    assert passes * size == share and size <= (limit or share)
    assert passes == 1 or share > limit
    assert batch_layout(TrainConfig(batch_per_device=share, micro_batch_size=limit), devices) == (
        passes,
        size,
    )


def test_a_batch_must_divide_among_the_devices():
    with pytest.raises(UserError, match=r"train\.batch_size 6 .* multiple of 4"):
        batch_layout(TrainConfig(batch_size=6), 4)
