"""The vocal scores of the model card: each a median, with its range over songs or singers.

python benchmarks/model_card.py MODEL... --bands DIR --mir1k DIR
"""

import argparse
from collections.abc import Sequence

import numpy as np

import jaxsep
from jaxsep.data.layouts import demo_clip
from jaxsep.data.layouts.mir1k import singer
from jaxsep.evaluation.protocols import select_tracks


def scores(model: str, data: str, metric: str) -> dict[str, float]:
    tracks = jaxsep.evaluate(model, data, metrics=[metric])["tracks"]
    return {name: stems["vocals"][metric] for name, stems in tracks.items()}


def spread(values: Sequence[float]) -> str:
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", metavar="MODEL")
    parser.add_argument("--bands", required=True)
    parser.add_argument("--mir1k", required=True)
    args = parser.parse_args()
    for model in args.models:
        songs, clips = scores(model, args.bands, "sdr"), scores(model, args.mir1k, "nsdr")
        [demo] = scores(model, str(demo_clip()), "sdr").values()
        tracks = select_tracks([model], root=args.mir1k).tracks
        groups = {singer(t): [u for u in tracks if singer(u) == singer(t)] for t in tracks}
        whole, *singers = (
            np.average([clips[t.name] for t in group], weights=[t.seconds for t in group])
            for group in [tracks, *groups.values()]
        )
        middle = sorted(songs, key=songs.__getitem__)[(len(songs) - 1) // 2]
        print(f"{model}\n  bands, SDR: {spread(list(songs.values()))}; in the middle, {middle}")
        print(f"  {', '.join(groups)}, GNSDR: {spread(singers)}; of all clips, {whole:.2f}")
        print(f"  the demo clip, SDR: {demo:.2f}")


if __name__ == "__main__":
    main()
