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
from jaxsep.checkpoints.load import check_model, load_model
from jaxsep.data.dataset import Dataset, Track, open_dataset
from jaxsep.data.sampling.batches import training_batches
from jaxsep.data.spelling import check_spelt
from jaxsep.errors import UserError
from jaxsep.models.base import Model
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of
from jaxsep.runtime import hosts
from jaxsep.settings import override
from jaxsep.training import cpu, distillation, precision, transfer
from jaxsep.training.config import Config
from jaxsep.training.loop import Loop, Outcome, Teacher
from jaxsep.training.optimizer import trained_names
from jaxsep.training.run import resume
from jaxsep.training.run.lock import locked
from jaxsep.training.run.output import FolderOutput, Output
from jaxsep.training.state import Progress, State, initial_state, replicate, restore_state
from jaxsep.training.step import batch_layout
from jaxsep.training.validation import Validator

logger = logging.getLogger(__name__)


class _Beginning(NamedTuple):
    config: Config
    state: State
    progress: Progress
    teacher: Teacher | None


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
            dataset = _open_data(config, folder)
            _check_settings(config, folder)
            check_lock = stack.enter_context(locked(folder)) if hosts.is_primary() else None
        step = resume.latest_step(folder)
        with hosts.together():
            for model in filter(None, (None if step else config.train.init, config.train.teacher)):
                before_loading(model)
            config, state, progress, teacher = (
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
        validator = Validator(config.model, dataset.tracks("valid"), at_once)
        return Loop(config, state, progress, teacher, validator, output, on_step).run(batches)


def _open_data(config: Config, folder: epath.Path) -> Dataset:
    dataset = _as_first_read(open_dataset(config.data), folder)
    train, root, valid_root = config.train, dataset.name, config.data.valid_root
    logger.info("%s", dataset.summary())
    tracks = [track for part, _ in dataset.roots for track in part.tracks("train")]
    if not tracks:
        kinds = "validation and test" if valid_root else "test"
        raise UserError(
            f"{root} has only {kinds} tracks. Give --data a folder that has training ones."
        )
    if "stems" in train.own_fields or not (train.teacher or train.init):
        _check_stems(config, tracks, f"The training split of {root}")
        if valid_root:
            _check_stems(config, dataset.tracks("valid"), f"--valid {valid_root}")
    if valid_root and not train.validate_every:
        logger.warning("--valid is not used, as validation is off. Set train.validate_every.")
    if train.validate_every and not dataset.tracks("valid"):
        raise UserError(
            f"{root} has no track to validate on. Add songs or raise data.valid_share, "
            "or train without validation: --set train.validate_every=none."
        )
    return dataset


def _as_first_read(dataset: Dataset, folder: epath.Path) -> Dataset:
    """A run of an earlier version goes on with the tracks and stems that it began with."""
    if (first := resume.data_fingerprint(folder)) in (None, dataset.fingerprint()):
        return dataset
    with contextlib.suppress(UserError):
        if (released := open_dataset(dataset.config, released=True)).fingerprint() == first:
            logger.warning(
                "%s goes on with its data as an earlier version read it, which may mix a sound in "
                "twice or miss a song. For today's reading, start a new run from it with --init.",
                folder,
            )
            return released
    return dataset


def _check_stems(config: Config, tracks: list[Track], where: str) -> None:
    check_spelt(config.model.stems, {stem for track in tracks for stem in track.stems}, where)


def _check_settings(config: Config, folder: epath.Path) -> None:
    train = config.train
    distillation.check_teacher_settings(train)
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
    teacher = load_model(train.teacher, train.teacher_config) if train.teacher else None
    source = init or teacher
    given, config = (
        config.model,
        transfer.adopt_architecture(config, source.config if source else None),
    )
    config = override(config, {"train.batch_size": passes * size * devices})
    config = precision.settled(config, jax.local_devices()[0])
    if teacher:
        distillation.check_stems(teacher.config, config.model)
    progress = Progress(
        data_fingerprint=dataset.fingerprint(),
        teacher_checksum=distillation.checksum(teacher) if teacher else None,
    )
    placed = _place(teacher, config) if teacher else None
    state = initial_state(config, transfer.first_weights(config, source))
    if source:
        transfer.log_replaced(given, config.model)
    return _Beginning(config, state, progress, placed)


def _resume(config: Config, dataset: Dataset, folder: epath.Path, step: int) -> _Beginning:
    """The model that the run started from need not exist any more. Its teacher must."""
    config = resume.continuing(Config(**runs.read_run_config(folder)), config, folder)
    train = config.train
    batch_layout(config.train, jax.device_count())
    progress = Progress(**runs.read_progress(folder, step))
    if dataset.fingerprint() != progress.data_fingerprint:
        valid = f", with --valid {config.data.valid_root}," if config.data.valid_root else ""
        raise resume.refusal(folder, f"other tracks than data.root {dataset.name}{valid} now holds")
    teacher = None
    if train.teacher:
        teacher = distillation.resumed_teacher(train.teacher, train.teacher_config, config.model)
    if teacher and distillation.checksum(teacher) != progress.teacher_checksum:
        raise resume.refusal(folder, f"other weights than train.teacher {train.teacher} now holds")
    placed = _place(teacher, config) if teacher else None
    return _Beginning(config, restore_state(config, folder, progress), progress, placed)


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
    logger.info("%s %s at step %d.", "Resuming" if step else "Starting", folder, step)
