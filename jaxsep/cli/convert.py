"""`jaxsep convert`."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsep.errors import UserError

if TYPE_CHECKING:
    from jaxsep.models.base import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a published name, a run folder or a file")
    # With nargs="?", Python before 3.12 would not find it after an option.
    parser.add_argument("second", help=argparse.SUPPRESS).required = False
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="the file to write (-o may be left out)"
    )
    parser.add_argument("--model-config", metavar="YAML", help="a PyTorch checkpoint's config")
    parser.add_argument(
        "--to",
        choices=("jaxsep", "torch"),
        help="the format to write (default: torch if OUT ends in .ckpt, .pt or .pth, else jaxsep)",
    )
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        metavar="NAME=VALUE",
        help="change a field of the model's config and keep its weights: window=20 stems=karaoke",
    )
    narrow = parser.add_mutually_exclusive_group().add_argument
    narrow("--half", action="store_true", help="store float16 weights, in our format")
    narrow("--int8", action="store_true", help="store int8 weights, ready to run, in our format")
    parser.add_argument("--overwrite", action="store_true", help="replace existing output files")


def run(args: argparse.Namespace) -> int:
    if bool(args.output) == bool(args.second):
        raise UserError("Name one file to write, as in `-o model.safetensors`.")
    from jaxsep.checkpoints.exported import save_model
    from jaxsep.checkpoints.load import load_model
    from jaxsep.checkpoints.torch import convert
    from jaxsep.cli import console
    from jaxsep.cli.models import download_with_bar

    output = Path(os.path.expanduser(args.output or args.second))
    torch = args.to == "torch" if args.to else output.suffix.lower() in convert.TORCH_SUFFIXES
    if torch and (args.half or args.int8):
        flag = "--half" if args.half else "--int8"
        raise UserError(f"{flag} is for our format. Leave it out, or write a .safetensors file.")
    convert.check_output(
        args.model, args.model_config, output, torch=torch, overwrite=args.overwrite
    )
    download_with_bar(args.model)
    model = load_model(args.model, args.model_config)
    if args.set:
        model = _with_settings(model, args.set)
    if torch:
        convert.save_torch(output, model)
    else:
        save_model(output, model, half=args.half, int8=args.int8)
    written = " and ".join(map(str, convert.output_files(output, torch)))
    console.out.print(f"Wrote {written}", soft_wrap=True)
    return 0


def _with_settings(model: "Model", assignments: list[str]) -> "Model":
    """The same weights under a changed config. Values are spelled as for `jaxsep train --set`."""
    from jaxsep.checkpoints.limits import check_sizes
    from jaxsep.models.weights import arrays_of, model_from_arrays
    from jaxsep.training.config import Config
    from jaxsep.training.config_files import apply_settings

    dotted = [f"model.{assignment.removeprefix('model.')}" for assignment in assignments]
    config = apply_settings(Config(model=model.config), dotted).model
    try:
        check_sizes(config)
        return model_from_arrays(config, arrays_of(model))
    except UserError as error:
        raise UserError(f"--set {' '.join(assignments)} does not fit: {error}") from None
