"""`jaxsep train`."""

import argparse
import contextlib
import logging
from collections.abc import Callable, Iterator

from jaxsep.cli.scoring import add_stem_arguments

# Each of these options is short for one `--set`.
_FIELDS = {
    "valid": "data.valid_root",
    "fold": "data.fold",
    "literal_other": "data.literal_other",
    "steps": "train.steps",
    "teacher_config": "train.teacher_config",
    "init": "train.init",
    "init_config": "train.init_config",
    "profile": "train.profile",
}
# These take several values: the field of the first, and that of the others.
_LISTS = {
    "data": ("data.root", "data.more_roots"),
    "teacher": ("train.teacher", "train.more_teachers"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        required=True,
        metavar="CONFIG[:VARIANT]",
        help="a config file, msst's YAML, or one of ours by name: finetune, wsa:fast",
    )
    add("--data", nargs="+", metavar="DIR|demo", help="data sets or, with a teacher, plain songs")
    add("--valid", metavar="DIR", help="the songs to validate on (default: some of --data)")
    add_stem_arguments(parser)
    add(
        "--workdir",
        metavar="DIR",
        help="a folder or gs:// path; the same command resumes (default: runs/CONFIG[-VARIANT])",
    )
    add("--steps", metavar="N", help="the step to train up to")
    add("--teacher", nargs="+", metavar="MODEL", help="the model to distil; several are averaged")
    add("--teacher-config", metavar="YAML", help="a PyTorch teacher's config, if not beside it")
    add("--init", metavar="MODEL", help="the model whose architecture and weights to start from")
    add("--init-config", metavar="YAML", help="the same for a PyTorch --init")
    add(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="change a field of the config: train.batch_size=16 model.stems=vocals,drums",
    )
    add("--profile", action="store_true", default=None, help="trace five steps for TensorBoard")
    add_cluster_arguments(parser)


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "several processes (found by itself on Cloud TPU, and under srun and mpirun)"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--num-processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="which this is, from 0")


def run(args: argparse.Namespace) -> int:
    from jaxsep.cli import console
    from jaxsep.cli.models import download_with_bar
    from jaxsep.runtime import cluster, hosts
    from jaxsep.settings import override
    from jaxsep.training import config_files, cpu
    from jaxsep.training.run import resume
    from jaxsep.training.trainer import train

    cluster.initialize(args.coordinator, args.num_processes, args.process_id)
    given = {field: getattr(args, name, None) for name, field in _FIELDS.items()}
    for name, fields in _LISTS.items():
        if values := getattr(args, name, None):
            first, *more = [values] if isinstance(values, str) else values
            given |= dict(zip(fields, (first, more), strict=True))
    config = config_files.load_config(args.config)
    config = override(config, {name: value for name, value in given.items() if value is not None})
    config = config_files.apply_settings(config, args.set)
    config = config_files.with_yaml_for_init(config, args.config)
    workdir = args.workdir or config_files.default_workdir(args.config)
    config = cpu.tune(config, resume.run_folder(workdir))
    if not hosts.is_primary():
        logging.getLogger("jaxsep").setLevel(logging.WARNING)

    with _step_bar(config.train.steps) as show:
        outcome = train(config, workdir, show if hosts.is_primary() else None, download_with_bar)
    if outcome.signal:
        return 128 + outcome.signal
    if hosts.is_primary():
        console.out.print(f"Trained to step {outcome.step}: {workdir}", soft_wrap=True)
    return 0


@contextlib.contextmanager
def _step_bar(steps: int) -> Iterator[Callable[[int, float], None]]:
    """The bar appears with the first step, so that compiling and resuming do not skew its clock."""
    from jaxsep.cli import console

    bar = console.progress_bar()
    with contextlib.ExitStack() as stack:

        def show(step: int, loss: float) -> None:
            if not bar.tasks:
                stack.enter_context(bar).add_task("", total=steps, completed=step)
            bar.update(bar.task_ids[0], completed=step, description=f"step {step}  loss {loss:.4f}")

        yield show
