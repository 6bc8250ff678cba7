"""Fits that played no part in the design of the sampler. Their results are reported apart."""

import numpy as np
import scipy.special

from benchmarks import fits
from benchmarks.fits import angle, bell, exponential, log_uniform, uniform

# The natural log of each evidence, and its error, from `benchmarks.truths`.
TRUTHS = {
    "ringdowns-3": (-47.000, 0.005),
    "absorbers-4": (50.770, 0.020),
    "rates-4": (-914.243, 0.002),
}


def ringdowns(count=3):
    """Damped oscillations: each one's amplitude, frequency, lifetime and phase. One is faint."""
    times = np.linspace(0, 10, 50)

    def model(x):
        signal = 0.0
        for amplitude, frequency, lifetime, phase in x.T.reshape(-1, 4, len(x), 1):
            wave = np.cos(2 * np.pi * frequency * times + phase)
            signal += amplitude * np.exp(-times / lifetime) * wave
        return signal

    true = np.array([[4, 0.45, 5, 1.0, 2.5, 1.1, 3, 3.5, 0.5, 1.6, 4, 5.0]])
    data = np.random.default_rng(21).normal(model(true)[0], 0.35)
    return fits.assemble(
        fits.normal_errors(model, data, 0.35),
        [log_uniform(0.05, 10), uniform(0.1, 2), log_uniform(1, 20), angle] * count,
        fits.one_after_another(count, 4),
        TRUTHS.get(f"ringdowns-{count}", ()),
    )


def absorbers(count=4):
    """Clouds that dim a spectrum: their centres, widths and depths, the continuum and the noise.

    One is saturated, one lies on its wing, and the last is near the noise.
    """
    channels = np.arange(60) + 0.5

    def model(x):
        depth = 0.0
        for centre, width, peak in x[:, :-2].T.reshape(3, -1, len(x), 1).swapaxes(0, 1):
            depth += peak * bell((channels - centre) * (1 / width))
        return x[:, -2:-1] * np.exp(-depth)

    true = np.array([[18, 24.5, 41, 52, 2, 1.5, 1.8, 1.2, 4, 0.7, 1, 0.12, 1, 0.05]])
    data = np.random.default_rng(22).normal(model(true)[0], 0.05)

    def log_likelihood(x):
        squares, sd = ((model(x) - data) ** 2).sum(1), x[:, -1]
        return -squares / (2 * sd**2) - len(data) * np.log(sd * np.sqrt(2 * np.pi))

    own = [uniform(0, 60)] * count + [log_uniform(0.7, 6)] * count + [log_uniform(0.02, 10)] * count
    return fits.assemble(
        log_likelihood,
        [*own, uniform(0.5, 1.5), log_uniform(0.01, 1)],
        fits.parameter_by_parameter(count, 3),
        TRUTHS.get(f"absorbers-{count}", ()),
    )


def rates(count=4):
    """A mixture of Poisson distributions: each one's rate and weight. The data hold only three."""
    rng = np.random.default_rng(23)
    drawn = rng.poisson(rng.choice([1.5, 9, 24], 300, p=[0.5, 0.35, 0.15]))
    values, repeats = np.unique(drawn, return_counts=True)
    constant = -repeats @ scipy.special.gammaln(values + 1)

    def log_likelihood(x):
        mass = 0.0
        for rate, weight in x.T.reshape(-1, 2, len(x), 1):
            mass += weight * np.exp(values * np.log(rate) - rate)
        return constant + np.log(mass) @ repeats - len(drawn) * np.log(x[:, 1::2].sum(1))

    return fits.assemble(
        log_likelihood,
        [log_uniform(0.1, 100), exponential] * count,
        fits.one_after_another(count, 2),
        TRUTHS.get(f"rates-{count}", ()),
    )


FITS = {"ringdowns-3": ringdowns, "absorbers-4": absorbers, "rates-4": rates}
