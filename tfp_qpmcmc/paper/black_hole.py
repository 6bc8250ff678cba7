"""Segmenting the image of Sagittarius A*, under the exact scheme and under the paper's."""

import math
import sys

import numpy as np

import tfp_qpmcmc as qp
from tfp_qpmcmc.lattice.images import noisy_ring
from tfp_qpmcmc.paper.report import Report, new_figure

# The author's log of the run; the paper itself gives no estimates.
AUTHOR = {"dark_mean": "17.5", "bright_mean": "146.3", "variance": "728"}
QUICK_SIDE = 256


def run(full: bool, image: np.ndarray | None) -> Report:
    source = "The red channel"
    if image is None:
        source, image = (
            "No --image, so a generated ring that the paper's values do not fit",
            noisy_ring()[0],
        )
    if not full:
        stride = math.ceil(max(image.shape) / QUICK_SIDE)
        image = image[::stride, ::stride]
    num_updates = 20_000_000 if full else 200_000

    figure, grid = new_figure(2)
    stride = math.ceil(max(image.shape) / 512)
    rows = []
    for axes, scheme in zip(grid, ["star", "paper"], strict=True):
        result = qp.lattice.segment(
            image,
            num_updates=num_updates,
            seed=0,
            initial_mask=image > 100,
            scheme=scheme,
            progress=sys.stderr.isatty(),
        )
        if result.cost.num_steps < num_updates:
            raise KeyboardInterrupt
        axes.imshow(result.mask[::stride, ::stride], cmap="gray")
        axes.set(title=f"mask, {scheme} scheme", xticks=[], yticks=[])
        summary = result.summary()
        rows.append((f"{scheme}: speedup", "10.36", f"{result.cost.speedup:.2f}"))
        rows.append(
            (
                f"{scheme}: speedup with measurements",
                "",
                f"{result.cost.speedup_with_measurements:.2f}",
            )
        )
        rows += [
            (f"{scheme}: {name}", value, f"{summary['mean'][name]:.1f}")
            for name, value in AUTHOR.items()
        ]
        rows.append(
            (f"{scheme}: ESS of the log-posterior", "257", f"{summary['ess']['log_posterior']:.0f}")
        )
        del result  # Its arrays are as large as the image.
    height, width = image.shape
    return Report(
        f"{source}, {width:,} x {height:,}, P = 1,024, {num_updates:,} updates", rows, figure
    )
