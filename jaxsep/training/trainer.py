"""Setting a run up, cheapest checks first, and handing it to the loop."""

import contextlib
import logging
from collections.abc import Callable, Generator
from typing import NamedTuple

import jax
from etils import epath

from jaxsep import losses
from jaxsep.arrays import Arrays
from jaxsep.checkpoints import runs
from jaxsep.checkpoints.catalogue import EARLIER
from jaxsep.checkpoints.load import bundled_name, check_model, load_model
from jaxsep.data.dataset import Dataset
from jaxsep.data.sampling.batches import training_batches
from jaxsep.errors import UserError
from jaxsep.models.base import Model
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of
from jaxsep.runtime import hosts
from jaxsep.settings import override
from jaxsep.training import cpu, distillation, precision, streamed, transfer
from jaxsep.training.config import Config
from jaxsep.training.loop import Loop, Outcome, Teacher
from jaxsep.training.optimizer import trained_names
from jaxsep.training.run import resume
from jaxsep.training.run.lock import locked
from jaxsep.training.run.output import FolderOutput, Output
from jaxsep.training.start import cutting, data, teacher_stems
from jaxsep.training.state import Progress, State, initial_state, replicate, restore_state
from jaxsep.training.step import batch_layout
from jaxsep.training.validation import Validator

logger = logging.getLogger(__name__)


class _Beginning(NamedTuple):
    config: Config
    state: State
    progress: Progress
    teacher: Teacher | None
    dataset: Dataset
    """With stems for its plain songs."""


def train(
    config: Config,
    workdir: runs.PathLike,
    on_step: Callable[[int, float], None] | None = None,
    before_loading: Callable[[str], None] = lambda model: None,
) -> Outcome:
    """Trains, or goes on training, in `workdir`. `on_step` hears of each step and its loss.

    `before_loading` hears of each model that is needed once the checks have passed, which is the
    moment to download it under a progress bar. On several hosts, each calls this after
    `cluster.initialize`.
    """
    config, folder = resume.with_absolute_paths(config), resume.run_folder(workdir)
    with contextlib.ExitStack() as stack:
        with hosts.together():
            dataset = data.open_data(config, folder)
            _check_settings(config, dataset, folder)
            check_lock = stack.enter_context(locked(folder)) if hosts.is_primary() else None
        step = resume.latest_step(folder)
        with hosts.together():
            for model in filter(None, (None if step else config.train.init, *_teachers(config))):
                before_loading(model)
            config, state, progress, teacher, dataset = (
                _resume(config, dataset, folder, step) if step else _start(config, dataset)
            )
            if step >= config.train.steps:
                logger.info("%s has reached step %d. Give more --steps to go on.", folder, step)
                return Outcome(step, None)
        workers = cpu.input_workers(config)
        with hosts.together():
            batches = _batches(config, dataset, step, workers)
            stack.enter_context(contextlib.closing(batches))
            _describe(config, folder, step)
            output = FolderOutput(folder, config, step, check_lock) if check_lock else Output()
            stack.callback(output.close)
        _, at_once = batch_layout(config.train, jax.device_count())
        valid = dataset.tracks("valid")
        groups = ([t for t in valid if t.from_teacher == is_plain] for is_plain in (False, True))
        labelled, plain = (Validator(config.model, x, at_once) if x else None for x in groups)
        return Loop(config, state, progress, teacher, labelled, output, on_step, plain).run(batches)


def _teachers(config: Config) -> tuple[str, ...]:
    return (config.train.teacher, *config.train.more_teachers) if config.train.teacher else ()


def _check_settings(config: Config, dataset: Dataset, folder: epath.Path) -> None:
    train = config.train
    distillation.check_teacher_settings(train, data.has_plain_songs(dataset))
    for more in train.more_teachers:
        check_model(more)
    for name in train.loss.extra:
        losses.registered(name)
    if train.teacher:
        check_model(train.teacher, train.teacher_config)
    for name in ("teacher", "init"):
        if getattr(train, f"{name}_config") and not getattr(train, name):
            raise UserError(f"--{name}-config describes the model of --{name}. Give that too.")
    resume.check_folder(folder)


def _start(config: Config, dataset: Dataset) -> _Beginning:
    train, devices = config.train, jax.device_count()
    passes, size = batch_layout(train, devices)
    init = load_model(train.init, train.init_config) if train.init else None
    teachers = _load_teachers(config)
    source = init or (teachers[0] if train.source else None)
    given, config = config, transfer.adopt_architecture(config, source.config if source else None)
    config = override(config, {"train.batch_size": passes * size * devices})
    config = precision.settled(config, jax.local_devices()[0])
    if train.stream_latency:
        streamed.checked_plan(config.model, train.stream_latency)
    dataset = data.for_adopted_stems(dataset, given, config)
    if teachers and not data.has_plain_songs(dataset):
        distillation.check_stems(teachers[0].config, config.model)
    data.check_training_stems(config, dataset)
    progress = Progress(
        data_fingerprint=dataset.fingerprint(),
        teacher_checksum=distillation.checksum(*teachers) if teachers else None,
    )
    if source:
        transfer.log_replaced(given.model, config.model)
    if source := None if train.fresh_weights else source:
        cutting.check_sizes(source.config, config)
    placed, dataset = _teach(teachers, config, dataset)
    source = cutting.cut_to_size(source, config, dataset) if source else None
    state = initial_state(config, transfer.first_weights(config, source))
    return _Beginning(config, state, progress, placed, dataset)


def _load_teachers(config: Config) -> list[Model]:
    yamls = [config.train.teacher_config, *[None] * len(config.train.more_teachers)]
    return list(map(load_model, _teachers(config), yamls))


def _earlier_teachers(config: Config, checksum: int | None) -> list[Model]:
    """The run's teachers, if it began when a bundled name meant other weights. Else none."""
    names = {spec: name for spec in _teachers(config) if (name := bundled_name(spec)) in EARLIER}
    if not names:
        return []
    first, *more = (
        EARLIER[name] + spec[len(name) :] if (name := names.get(spec)) else spec
        for spec in _teachers(config)
    )
    teachers = _load_teachers(
        override(config, {"train.teacher": first, "train.more_teachers": more})
    )
    if distillation.checksum(*teachers) != checksum:
        return []
    for name in filter(None, names.values()):
        logger.info(
            "This run began with the earlier %s, and goes on with it: %s.", name, EARLIER[name]
        )
    return teachers


def _teach(
    teachers: list[Model], config: Config, dataset: Dataset
) -> tuple[Teacher | None, Dataset]:
    """The teacher that runs in each step, if one does, and the data with all its stems."""
    if not data.has_plain_songs(dataset):
        return _place(teachers[0], config) if teachers else None, dataset
    placed = _place(teachers[0], config) if distillation.gives_masks(teachers, config) else None
    return placed, teacher_stems.labelled(dataset, teachers, config.model)


def _resume(config: Config, dataset: Dataset, folder: epath.Path, step: int) -> _Beginning:
    """The model that the run started from need not exist any more. Its teacher must."""
    stored = Config(**runs.read_run_config(folder))
    given, config = config, resume.continuing(stored, config, folder)
    train, dataset = config.train, data.for_adopted_stems(dataset, given, config)
    batch_layout(config.train, jax.device_count())
    progress = Progress(**runs.read_progress(folder, step))
    if dataset.fingerprint() != progress.data_fingerprint:
        valid = f", with --valid {config.data.valid_root}," if config.data.valid_root else ""
        raise resume.refusal(folder, f"other tracks than data.root {dataset.name}{valid} now holds")
    teachers = _earlier_teachers(config, progress.teacher_checksum)
    if not teachers and train.teacher and not data.has_plain_songs(dataset):
        teachers = [distillation.resumed_teacher(train.teacher, train.teacher_config, config.model)]
    teachers = teachers or _load_teachers(config)
    if teachers and distillation.checksum(*teachers) != progress.teacher_checksum:
        raise resume.refusal(folder, f"other weights than train.teacher {train.teacher} now holds")
    placed, dataset = _teach(teachers, config, dataset)
    return _Beginning(config, restore_state(config, folder, progress), progress, placed, dataset)


def _batches(
    config: Config, dataset: Dataset, step: int, workers: int
) -> Generator[Arrays, None, None]:
    assert config.train.batch_size is not None
    return training_batches(
        dataset,
        config.model,
        batch_size=config.train.batch_size,
        seed=config.train.seed,
        first_step=step,
        process_index=jax.process_index(),
        process_count=jax.process_count(),
        workers=workers,
    )


def _place(teacher: Model, config: Config) -> Teacher:
    settings = distillation.teacher_config(teacher.config, config.model)
    return Teacher(settings, replicate(arrays_of(teacher)))


def _describe(config: Config, folder: epath.Path, step: int) -> None:
    model, shapes = config.model, arrays_of(abstract_model(config.model))
    trained = sum(shapes[name].size for name in trained_names(config))
    passes, size = batch_layout(config.train, jax.device_count())
    logger.info(
        f"Model: {model.architecture} for {', '.join(model.stems)}, training {trained / 1e6:.2f} M "
        f"of {sum(shape.size for shape in shapes.values()) / 1e6:.2f} M weights."
    )
    if model.attention_window and model.attention_window.size is not None:
        logger.info("Windowed attention back end: %s.", model.backend_in_use)
    logger.info(
        f"Batch: {config.train.batch_size} x {model.chunk_size / model.sample_rate:.3g} s on "
        f"{jax.device_count()} {jax.default_backend()} device(s) of {jax.process_count()} host(s), "
        f"{size} at a time in {passes} pass(es), in {precision.precision_of(config)}."
    )
    logger.info(
        "Optimiser: %s, at a rate of %g.", config.train.optimizer, config.train.learning_rate
    )
    logger.info("%s %s at step %d.", "Resuming" if step else "Starting", folder, step)
