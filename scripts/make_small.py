"""Remakes the built-in models: their data, the teacher, the student, and the two weight files.

    python scripts/make_small.py SOURCES

docs/model-card.md says what SOURCES holds. All is written to runs/, and the same command goes on
from where it was stopped.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from small_data import make_data, settings_for

from jaxsep.errors import UserError
from jaxsep.training.config_files import default_workdir

DATA = Path("runs/small-data")
CONFIGS = {"small-teacher": "small", "small": "small:student"}


def jaxsep(*arguments: str) -> None:
    if status := subprocess.run([sys.executable, "-m", "jaxsep", *arguments]).returncode:
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("sources", type=Path, help="the folder of recordings")
    add("--packages", type=Path, default="runs/packages", help="where Debian's packages are kept")
    add("--set", nargs="+", default=[], metavar="NAME=VALUE", help="as for `jaxsep train`")
    args = parser.parse_args()

    if not DATA.is_dir():
        try:
            make_data(args.sources, args.packages, DATA)
        except UserError as error:
            sys.exit(str(error))
    for name, config in CONFIGS.items():
        jaxsep("train", "--config", config, "--set", *settings_for(DATA), *args.set)
        output = f"runs/{name}.safetensors"
        jaxsep("convert", default_workdir(config), "-o", output, "--half", "--overwrite")


if __name__ == "__main__":
    main()
