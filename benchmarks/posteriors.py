"""Three posteriors of posteriordb (Stan Developers), whose data files are not in this project.

`POSTERIORS_DIR` names a folder of NAME.json files, each with `data` and a `reference` mean and
sd for every parameter. Each density is written once, for NumPy and TensorFlow alike, and takes
any leading axes.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

NAMES = ("eight_schools", "kidiq", "kilpisjarvi")
DIRECTORY = Path(
    os.environ.get("POSTERIORS_DIR", Path(__file__).parents[2] / "shared/data/posteriors")
)


class Posterior(NamedTuple):
    log_prob: Any  # Of a vector of real parameters, and one positive scale.
    start: Any
    bijector: Any
    reported: Any  # From those parameters to the ones of `reference`.
    reference: Any


def _log(x):
    return tf.math.log(x) if tf.is_tensor(x) else np.log(x)


def _squares(x):
    return tf.reduce_sum(x * x, axis=-1) if tf.is_tensor(x) else np.einsum("...i,...i", x, x)


def _regression(beta, sigma, x, y):
    residuals = y - beta[..., :1] - beta[..., 1:] * x
    return -len(y) * _log(sigma) - 0.5 * _squares(residuals) / sigma**2


def load(name):
    stored = json.loads((DIRECTORY / f"{name}.json").read_text())
    data = {key: np.float64(value) for key, value in stored["data"].items()}

    def effects(real, tau):
        return real[..., :1] + tau[..., None] * real[..., 1:]

    def eight_schools(real, tau):
        prior = (
            -0.5 * (real[..., 0] / 5) ** 2
            - _log(1 + (tau / 5) ** 2)
            - 0.5 * _squares(real[..., 1:])
        )
        return prior - 0.5 * _squares((data["y"] - effects(real, tau)) / data["sigma"])

    def kidiq(beta, sigma):
        prior = -_log(1 + (sigma / 2.5) ** 2)
        return prior + _regression(beta, sigma, data["mom_iq"], data["kid_score"])

    def kilpisjarvi(beta, sigma):
        mean, sd = np.array(
            [[data["pmualpha"], data["pmubeta"]], [data["psalpha"], data["psbeta"]]]
        )
        return -0.5 * _squares((beta - mean) / sd) + _regression(beta, sigma, data["x"], data["y"])

    def reported(real, scale):
        first = [effects(real, scale), real[..., :1]] if name == "eight_schools" else [real]
        return np.concatenate([*first, scale[..., None]], axis=-1)

    log_prob = dict(zip(NAMES, [eight_schools, kidiq, kilpisjarvi], strict=True))[name]
    start = [np.zeros(9 if name == "eight_schools" else 2), np.float64(1)]
    return Posterior(log_prob, start, [None, tfp.bijectors.Exp()], reported, stored["reference"])
