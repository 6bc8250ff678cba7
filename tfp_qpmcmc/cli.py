"""The `tfp-qpmcmc` command. TensorFlow loads only once a command runs."""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tfp_qpmcmc.paper import EXPERIMENTS


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # TensorFlow reads these as it loads. The second stops a notice that ignores the first.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.command(arguments)
    except (ValueError, OSError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tfp-qpmcmc",
        description="Quantum parallel MCMC, simulated. Its saving is counted in oracle calls, "
        "not in clock time.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit the eight-schools model").set_defaults(command=_demo)

    segment = commands.add_parser("segment", help="divide an image into dark and bright")
    segment.set_defaults(command=_segment)
    add = segment.add_argument
    add("image", nargs="?", type=Path, help="PNG, JPEG, TIFF, FITS or .npy (default: a ring)")
    add("--channel", help="red, green, blue, alpha or an index (default: the luma, or plane 0)")
    add("--coupling", type=float, default=1.2, help="of neighbouring pixels (default: 1.2)")
    add("--num-proposals", type=int, default=1024, metavar="P", help="per update (default: 1024)")
    add("--num-updates", type=int, metavar="N", help="default: 1e5 to 2e6, to suit the image")
    add("--seed", type=int, default=0, help="default: 0")
    add("--checkpoint-dir", type=Path, metavar="DIR", help="save the run here, and resume it")

    reproduce = commands.add_parser("reproduce", help="run an experiment of the paper")
    reproduce.set_defaults(command=_reproduce)
    add = reproduce.add_argument
    names = [*EXPERIMENTS, "all"]
    add("name", choices=names, metavar="NAME", help=", ".join(names))
    add("--full", action="store_true", help="at the paper's size (default: a quick size)")
    add("--image", type=Path, help="of Sagittarius A*, for black-hole (default: a noisy ring)")

    for command, default in [(segment, "segmentation"), (reproduce, "reproduction")]:
        add = command.add_argument
        add(
            "-o",
            "--output",
            type=Path,
            default=Path(default),
            metavar="DIR",
            help=f"default: {default}",
        )
        add("--overwrite", action="store_true", help="replace output that exists")
    return parser


def _claim_output(arguments: argparse.Namespace, names: Iterable[str]) -> None:
    """Finds out before a long run, not after it, whether its files can be written."""
    for name in names:
        path = arguments.output / name
        if os.path.lexists(path) and not arguments.overwrite:
            raise FileExistsError(f"{path} exists. Pass --overwrite, or another directory with -o.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=arguments.output).close()


def _demo(_: argparse.Namespace) -> None:
    from tfp_qpmcmc.paper.eight_schools import fit

    print(
        "Eight schools (Rubin, 1981): 4 chains, 256 proposals a step, compiled with XLA.",
        flush=True,
    )
    summary, cost = fit(progress=sys.stderr.isatty())
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "ess_tail": "{:.0f}".format}
    print(f"\n{summary.to_string(float_format='{:.2f}'.format, formatters=formats)}\n\n{cost}")


def _segment(arguments: argparse.Namespace) -> None:
    from tfp_qpmcmc.lattice import images, segment, segmented

    if arguments.image is None:
        image, _ = images.noisy_ring()
    else:
        image = images.read_image(arguments.image, arguments.channel)
    _claim_output(arguments, segmented.OUTPUT_FILES)
    result = segment(
        image,
        arguments.coupling,
        arguments.num_proposals,
        arguments.num_updates,
        arguments.seed,
        checkpoint_dir=arguments.checkpoint_dir,
    )
    segmented.write_files(result, arguments.output)
    print(f"{result}\n\nWrote {', '.join(segmented.OUTPUT_FILES)} to {arguments.output}")


def _reproduce(arguments: argparse.Namespace) -> None:
    from tfp_qpmcmc.lattice import read_image
    from tfp_qpmcmc.paper import report

    names = list(EXPERIMENTS) if arguments.name == "all" else [arguments.name]
    if arguments.full and "black-hole" in names and arguments.image is None:
        raise ValueError("black-hole --full needs the EHT image of Sagittarius A*: pass --image.")
    image = None if arguments.image is None else read_image(arguments.image, "red")
    _claim_output(arguments, [file for name in names for file in report.file_names(name)])
    for name in names:
        print(
            report.reproduce(name, arguments.full, image, arguments.output), end="\n\n", flush=True
        )
    print(f"Wrote the figures and numbers to {arguments.output}")
