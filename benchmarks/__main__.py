"""`python -m benchmarks [command] [names]`. Prints Markdown tables."""

import argparse
import platform
from pathlib import Path

import jax

from benchmarks import gpu, mixes, scale, solvers, speed, startup, sweep, training
from benchmarks.workloads import WORKLOADS

COMMANDS = {
    "speed": "the workloads beside the peers (the default)",
    "solvers": "steps and time of every solver",
    "latency": "warm starts, and a single point",
    "startup": "first calls, which compile",
    "scale": f"large problems, with peak memory: {', '.join(scale.CASES)}",
    "gpu": "waits, launches, arithmetic and memory on an H100, counted without one",
    "sweep": "count wrong answers on random problems",
    "mixes": "check values and derivatives on random mixes of sets and metrics",
    "training": "train a network through the layer",
}


def main() -> None:
    listing = "\n".join(f"  {name:<9} {text}" for name, text in COMMANDS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=f"commands:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", nargs="?", choices=COMMANDS, default="speed")
    parser.add_argument("names", nargs="*", help=f"workloads; by default all of {', '.join(WORKLOADS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--count",
        type=int,
        help="for sweep: problems a family (1300); mixes: structures (300); gpu: points (256)",
    )
    parser.add_argument("--start", type=int, default=0, help="for mixes: the first structure's index")
    parser.add_argument(
        "--dtype", choices=mixes.TOLERANCES, help="for mixes and gpu: one precision, and not both"
    )
    parser.add_argument("--workers", type=int, help="for mixes: processes; by default one for each core")
    parser.add_argument("--n", type=int, help="for speed, solvers and latency: the workloads' size")
    peers = parser.add_mutually_exclusive_group()
    for flag, choice, text in (
        ("--no-peers", "none", "for speed: jaxbap alone"),
        ("--fastest", "fastest", "for speed: only the peers known to be fastest"),
    ):
        peers.add_argument(flag, dest="peers", action="store_const", const=choice, default="all", help=text)
    parser.add_argument(
        "--output", type=Path, help="for speed: a folder for the figures as JSON, and the chart"
    )
    options = parser.parse_args()
    known = scale.CASES if options.command == "scale" else WORKLOADS
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown names {sorted(unknown)}; choose from {list(known)}")
    names, dtypes = options.names or list(known), [options.dtype] if options.dtype else list(mixes.TOLERANCES)
    if options.command == "gpu":
        jax.config.update("jax_platforms", "cpu")

    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, Python {platform.python_version()}")
    {
        "speed": lambda: speed.main(names, options.seed, options.n, options.peers, options.output),
        "solvers": lambda: solvers.compare(names, options.seed, options.n),
        "latency": lambda: solvers.latency(names, options.seed, options.n),
        "scale": lambda: scale.main(names),
        "sweep": lambda: sweep.main(options.count or 1300, options.seed),
        "mixes": lambda: mixes.main(
            range(options.start, options.start + (options.count or 300)),
            options.seed,
            dtypes,
            options.workers,
        ),
        "gpu": lambda: gpu.main(names, options.seed, dtypes, options.count or 256, whole=not options.names),
        "startup": startup.main,
        "training": training.main,
    }[options.command]()


if __name__ == "__main__":
    main()
