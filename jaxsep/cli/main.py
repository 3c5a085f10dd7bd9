"""The `jaxsep` command.

A command is a module here with `add_arguments(parser)` and `run(args) -> int`. It imports the rest
of the package inside `run`, so that `--help` waits for none of it.
"""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxsep import __version__
from jaxsep.errors import UserError

COMMANDS = {
    "separate": "split songs into stems",
    "stream": "separate live audio, from standard input to standard output",
    "train": "train, distil or fine-tune a model",
    "eval": "score a model, or a folder of estimates, on a data set",
    "convert": "convert a model between PyTorch's format and ours",
    "prepare": "turn a data set into ArrayRecord shards",
    "attention": "draw a model's attention maps",
    "models": "list the models that have names",
}
# Importing and tracing make objects that last. At Python's own threshold, looking for garbage
# among them takes most of a second.
_NEW_OBJECTS = 100_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="jaxsep", description="Music source separation in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxsep {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in argv[:1]:
            module = importlib.import_module(f"jaxsep.cli.{name}")
            module.add_arguments(command)
            if name not in ("prepare", "models"):
                command.add_argument(
                    "--plugin",
                    action="append",
                    metavar="FILE.py|MODULE",
                    help="run this Python first, which registers your own models or losses",
                )
            command.set_defaults(run=module.run)
    return parser.parse_args(argv or ["--help"])


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status: 2 for a user's mistake, 130 after Ctrl-C."""
    args = _parse(sys.argv[1:] if argv is None else argv)
    gc.set_threshold(_NEW_OBJECTS)
    from jaxsep import plugins
    from jaxsep.cli import console
    from jaxsep.runtime import compilation_cache

    console.show_log()
    compilation_cache.keep_default()
    try:
        for name in getattr(args, "plugin", None) or ():
            plugins.load_plugin(name)
        return args.run(args)
    except UserError as error:
        console.err.print(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        console.err.print("Interrupted.")
        return 130
