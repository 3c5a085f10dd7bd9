"""Compiles whole training steps for four TPU chips, with no TPU, and prints what one chip holds.

    make .venv-tpu/installed
    .venv-tpu/bin/python -m benchmarks.tpu_memory wsa wsa:whole [--chip v5e v6e] [--level O0]

A step takes several minutes of CPU. A config that distils gets the published teacher's size.
"""

import argparse

from tests.compile import conftest  # noqa: F401  It sets up libtpu, so it comes first.

# isort: split
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.training.config_files import load_config
from jaxsep.training.step import lower_step
from tests.compile.helpers import TOPOLOGIES, compiled_at, device_bytes, devices, kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="+", metavar="CONFIG[:VARIANT]")
    parser.add_argument("--chip", nargs="+", choices=TOPOLOGIES, default=["v5e", "v6e"])
    parser.add_argument("--level", help="O0 compiles fastest; by default the level of training")
    args = parser.parse_args()
    for spec in args.configs:
        config = load_config(spec)
        teacher = RoFormerConfig() if config.train.teacher else None
        for chip in args.chip:
            for stage in range(len(config.model.stages) or 1):
                step = compiled_at(args.level, lower_step(config, teacher, devices(chip), stage))
                names = ", ".join(sorted(kernels(step))) or "none"
                size = f"{device_bytes(step) / 1e9:.2f} GB"
                print(f"{spec} on {chip}, stage {stage + 1}: {size}; kernels: {names}", flush=True)


if __name__ == "__main__":
    main()
