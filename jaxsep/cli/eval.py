"""`jaxsep eval`."""

from __future__ import annotations

import argparse
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsep.cli.models import add_precision_argument, download_with_bar
from jaxsep.cli.scoring import (
    add_data_arguments,
    check_output,
    chosen_tracks,
    positive,
    print_table,
)
from jaxsep.cli.separate import add_chunk_arguments, chunk_options
from jaxsep.cli.train import add_cluster_arguments
from jaxsep.errors import UserError
from jaxsep.files import check_local, write_json

if TYPE_CHECKING:
    from jaxsep.evaluation.protocols import Selection
    from jaxsep.evaluation.results import Evaluation, Result
    from jaxsep.evaluation.systems import System


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to score; several stand side by side").add_argument
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add(
        "--ckpt",
        metavar="MODEL",
        help="a known name, run folder, model file or hf://OWNER/REPO/FILE",
        **several,
    )
    add(
        "--model-config",
        metavar="YAML",
        help="a PyTorch checkpoint's config; with several models, one for each, or - for none",
        **several,
    )
    add("--estimates", metavar="DIR", help="a folder of <track>/<stem>.wav", **several)
    add(
        "--window",
        type=_windows,
        default=[],
        metavar="W,W",
        help="also run a RoFormer's weights under these attention windows, untrained",
    )
    add("--baselines", action="store_true", help="add the mixture and the ideal ratio mask")
    add(
        "--oracle-references",
        action="store_true",
        help="show the clean stems to a model that takes references, as ADTDCN's paper does",
    )
    add_data_arguments(parser)
    add = parser.add_argument_group("results").add_argument
    add(
        "--metrics",
        metavar="A,B",
        help="of sdr, csdr, si_sdr, nsdr, sdr_v3, sir_v3, sar_v3, fullness, bleedless, leak, and "
        "the slow isr, sir, sar and pesq (default: the data set's customary quick ones)",
    )
    add("--json", type=Path, metavar="FILE", help="write every figure, by track and in summary")
    add("--report", type=Path, metavar="DIR", help="write DIR/index.html, with plots and audio")
    add(
        "--museval-json",
        type=Path,
        metavar="DIR",
        help="write each second's csdr, isr, sir and sar as museval does",
    )
    add("--fresh", action="store_true", help="ignore the scores that earlier runs saved")
    add_precision_argument(parser, "float32")
    add_chunk_arguments(parser)
    add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _check(args)
    from jaxsep.evaluation.metrics import check_metrics
    from jaxsep.evaluation.report.museval_json import MUSEVAL_NAMES
    from jaxsep.evaluation.results import Evaluation
    from jaxsep.runtime import cluster, hosts

    metrics = () if args.metrics is None else check_metrics(args.metrics.split(","))
    cluster.initialize(args.coordinator, args.num_processes, args.process_id)
    with hosts.together():
        selection = chosen_tracks(args, args.ckpt)
        systems = _systems(args, selection)
    metrics = metrics or selection.protocol.metrics
    if args.museval_json:
        metrics = check_metrics([*metrics, *MUSEVAL_NAMES])
    results = [_score(system, selection, metrics, args.fresh) for system in systems]
    with hosts.together():
        if hosts.is_primary():
            _publish(args, Evaluation(selection, metrics, results))
    return 0


def _check(args: argparse.Namespace) -> None:
    """Mistakes that show in the arguments alone."""
    if not args.ckpt and not args.estimates:
        raise UserError("name what to score: --ckpt MODEL or --estimates DIR.")
    for flag in ("window", "oracle_references", "model_config"):
        if getattr(args, flag) and not args.ckpt:
            raise UserError(f"--{flag.replace('_', '-')} is for a model. Name one with --ckpt.")
    if args.model_config and len(args.model_config) != len(args.ckpt):
        raise UserError("give one --model-config for each --ckpt, in order, with - for none.")
    for folder in args.estimates:
        check_local(folder, "--estimates")
    check_output("--json", args.json, is_folder=False)
    check_output("--report", args.report, is_folder=True)
    check_output("--museval-json", args.museval_json, is_folder=True)


def _systems(args: argparse.Namespace, selection: Selection) -> list[System]:
    from jaxsep.evaluation.estimates import folder_system
    from jaxsep.evaluation.systems import baselines

    names = _short_names([*args.ckpt, *args.estimates])
    folders = [
        folder_system(name, Path(folder).expanduser(), selection.tracks, selection.split)
        for name, folder in zip(names[len(args.ckpt) :], args.estimates, strict=True)
    ]
    systems = _model_systems(args, names[: len(args.ckpt)], selection) + folders
    return systems + baselines(systems[0].stems) if args.baselines else systems


def _model_systems(
    args: argparse.Namespace, names: list[str], selection: Selection
) -> list[System]:
    from jaxsep.api import stored_candidate
    from jaxsep.evaluation.models import model_system, under_window
    from jaxsep.separation.separator import separate_on

    options = chunk_options(args)
    configs = [None if path == "-" else path for path in args.model_config or ["-"] * len(names)]
    candidates = []
    for name, spec, config in zip(names, args.ckpt, configs, strict=True):
        download_with_bar(spec)
        plain = stored_candidate(name, spec, config, options)
        oracle = args.oracle_references and plain.model.config.uses_references
        plain = dataclasses.replace(plain, oracle=oracle, precision=args.precision)
        candidates += [plain, *(under_window(plain, window) for window in args.window)]
    if args.oracle_references and not any(candidate.oracle for candidate in candidates):
        raise UserError(f"--oracle-references: {names[0]} takes no references. Leave it out.")
    return [model_system(candidate, selection.tracks, separate_on) for candidate in candidates]


def _score(system: System, selection: Selection, metrics: Sequence[str], fresh: bool) -> Result:
    from jaxsep.cli import console
    from jaxsep.evaluation.evaluate import evaluate

    with console.progress_bar() as bar:
        task = bar.add_task(system.label, total=None)

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        return evaluate(system, selection.tracks, metrics, resume=not fresh, progress=show)


def _publish(args: argparse.Namespace, evaluation: Evaluation) -> None:
    from jaxsep.cli import console
    from jaxsep.evaluation.report import tables
    from jaxsep.evaluation.report.museval_json import write_museval_json

    aligned = evaluation.side_by_side()
    for table in tables.overview(aligned):
        print_table(table)
    for note in tables.notes(aligned):
        console.out.print(note, soft_wrap=True)
    if args.json:
        write_json(args.json, evaluation.to_json())
    if args.museval_json:
        write_museval_json(args.museval_json, evaluation)
    if args.report:
        from jaxsep.evaluation.report.page import write_report

        console.err.print(f"Wrote {write_report(args.report, aligned)}")


def _windows(text: str) -> list[int]:
    return list(dict.fromkeys(positive(part) for part in text.strip(", ").split(",")))


def _short_names(specs: list[str]) -> list[str]:
    """The last part of each path, or what it takes to tell them apart."""
    parts = [Path(os.path.abspath(spec)).parts for spec in specs]
    for depth in range(1, max(map(len, parts)) + 1):
        names = [Path(*path[-depth:]).as_posix() for path in parts]
        if len(set(names)) == len(names):
            return names
    return [f"{path[-1]} #{number}" for number, path in enumerate(parts, start=1)]
