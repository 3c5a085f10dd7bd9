"""What the commands do, as functions. `jaxsep` exports them."""

import dataclasses
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.load import Spec, load_model, model_identity
from jaxsep.errors import UserError
from jaxsep.evaluation.evaluate import evaluate as evaluate_system
from jaxsep.evaluation.metrics import check_metrics
from jaxsep.evaluation.models import Candidate, model_system
from jaxsep.evaluation.protocols import select_tracks
from jaxsep.evaluation.results import Evaluation
from jaxsep.models.base import Model
from jaxsep.runtime.forks import check_not_forked
from jaxsep.separation.chunks import Options, chunking_for
from jaxsep.separation.precision import check_precision
from jaxsep.separation.separator import Separator, separate_on
from jaxsep.settings import to_dict
from jaxsep.training.config import Config
from jaxsep.training.config_files import load_config

if TYPE_CHECKING:
    from jaxsep.training.loop import Outcome

logger = logging.getLogger(__name__)


def save(
    model: Model | Separator,
    path: str | os.PathLike[str],
    *,
    half: bool = False,
    int8: bool = False,
) -> None:
    """Writes a model in our format, which `load` and every command take.

    Args:
        model: A Flax model of any known architecture, or a `Separator`.
        path: The file, by custom ending in `.safetensors`. It appears whole or not at all, and
            replaces one of that name.
        half: Rounds the trained weights to float16, which halves the file.
        int8: Stores the dense layers' weights as `precision="int8"` runs them, in a quarter of
            the space.
    """
    save_model(os.path.expanduser(path), _flax_model(model), half=half, int8=int8)


def train(
    config: Config | str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    *,
    on_step: Callable[[int, float], None] | None = None,
) -> "Outcome":
    """Trains in `workdir`, or goes on with the run that is there, as `jaxsep train` does.

    Progress goes to the logger "jaxsep". Under `srun` or `mpirun`, or on a TPU pod, every process
    calls this before JAX computes anything.

    Args:
        config: A config, or what `load_config` takes. Its `data.root` names the data.
        workdir: The run folder, which may be a `gs://` path. `load` takes it afterwards.
        on_step: Is told the number and the loss of each step.

    Returns:
        The last `step`, and the `signal` that ended the run early, if one did.

    Example:
        ```python
        config = jaxsep.override(jaxsep.load_config("wsa"), {"data.root": "musdb18hq"})
        jaxsep.train(config, "runs/wsa")
        ```
    """
    from jaxsep.runtime import cluster
    from jaxsep.training import cpu, trainer  # Orbax and Grain are slow to import.
    from jaxsep.training.run.resume import run_folder

    check_not_forked()
    try:
        cluster.initialize()
    except RuntimeError as error:  # As in a notebook on one TPU host, which may look like a pod.
        if "before any JAX calls" not in str(error):
            raise
        logger.warning("JAX had already started, so this process joins no others.")
    if not isinstance(config, Config):
        config = load_config(os.fspath(config))
    return trainer.train(cpu.tune(config, run_folder(workdir)), workdir, on_step)


def evaluate(
    model: Spec | Model | Separator,
    data: Spec | Sequence[Spec] | None = None,
    *,
    config: Spec | None = None,
    split: str | None = None,
    limit: int | None = None,
    metrics: Sequence[str] | None = None,
    precision: str | None = None,
    fold: Sequence[str] | None = None,
    literal_other: bool | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Scores a model on a data set, as `jaxsep eval` does.

    Args:
        model: What `load` takes, a `Separator` or a Flax model.
        data: What `--data` takes: one data set or several. None is a run's own data.
        config: The YAML of a PyTorch checkpoint, if it does not lie beside it.
        split: "train", "valid" or "test". None is the test tracks, or else the validation ones.
        limit: Scores only this many tracks, spread evenly over the split.
        metrics: Their names, as in `--metrics`. None is the data set's customary ones.
        precision: As for `load`. None is a `Separator`'s own, and otherwise float32.
        fold: The stems to keep, as in `--fold`. All others are summed into `other`.
        literal_other: As `--literal-other`.
        **options: How to cut the audio up, as in `Separator.separate`.

    Returns:
        What `eval --json` writes.

    Example:
        ```python
        jaxsep.evaluate("small", "demo")["summary"]["vocals"]["sdr"]
        ```
    """
    check_not_forked()
    if limit is not None and limit < 1:
        raise UserError(f"limit must be 1 or more, not {limit}.")
    if metrics is not None:
        metrics = check_metrics(metrics.split(",") if isinstance(metrics, str) else metrics)
    own = model.precision if isinstance(model, Separator) else "float32"
    precision = check_precision(precision or own)
    stored = [os.fspath(model)] if isinstance(model, str | os.PathLike) else []
    roots = [data] if isinstance(data, str | os.PathLike) else data
    root = None if roots is None else [os.fspath(each) for each in roots]
    selection = select_tracks(
        stored, root=root, split=split, limit=limit, fold=fold, literal_other=literal_other
    )
    chosen = to_dict(Options(**options))
    if isinstance(model, str | os.PathLike):
        candidate = stored_candidate(
            os.path.basename(os.path.abspath(model)), model, config, chosen
        )
    else:
        flax_model = _flax_model(model)
        candidate = Candidate(flax_model.config.architecture, "in memory", flax_model, chosen)
    candidate = dataclasses.replace(candidate, precision=precision)
    system = model_system(candidate, selection.tracks, separate_on)
    metrics = metrics or selection.protocol.metrics
    # Nothing tells one model in memory from another, so saved scores are not read for it.
    result = evaluate_system(system, selection.tracks, metrics, resume=bool(stored))
    return Evaluation(selection, metrics, [result]).to_json()


def stored_candidate(
    name: str, spec: Spec, config: Spec | None, options: Mapping[str, Any]
) -> Candidate:
    """A stored model to evaluate. Options that do not suit it are refused."""
    # Read before the weights: if a run saves in between, old weights must not get its new identity.
    identity = model_identity(spec, config)
    model = load_model(spec, config)
    chunking_for(model.config, Options(**options))
    return Candidate(name, identity, model, options)


def _flax_model(model: Model | Separator) -> Model:
    found = model.model if isinstance(model, Separator) else model
    if not isinstance(found, Model):
        raise UserError(f"Give a jaxsep model or a Separator, not a {type(found).__name__}.")
    return found
