"""Further fits of like components: a star, an image, a spectrum of counts and a broken series."""

import numpy as np
import scipy.special

from benchmarks import fits, planets
from benchmarks.fits import bell, log_uniform, uniform

# The natural log of each evidence, and its error, from `benchmarks.truths`.
TRUTHS = {
    # The mean of four estimates, with and without `log_gain`, whose weights have heavy tails.
    "new-star-3": (-404.58, 0.08),
    "sources-4": (-300.39, 0.01),
    "peaks-3": (-336.50, 0.01),
    "steps-5": (-65.08, 0.01),
}


def new_star(count=3):
    """A simulated star with two clear planets and a faint one."""
    true = [[71.3, 3.5, 0.25, 2.2, 0.7], [27.4, 1.9, 0.15, 0.4, 5.2], [5.83, 0.45, 0.1, 4.9, 3.1]]
    star = planets.simulate(true, seed=11, offset=-3.0)
    return planets.fit(star, count, TRUTHS.get(f"new-star-{count}", ()))


def sources(count=4):
    """Point sources in 14 × 14 pixels: their columns, their rows, their peaks, and the sky.

    Two overlap, and the last is near the noise.
    """
    pixels = np.arange(14) + 0.5

    def model(x):
        columns, rows, peaks = x[:, :-1].reshape(len(x), 3, -1, 1).swapaxes(0, 1)
        across, down = peaks * bell((pixels - columns) / 1.1), bell((pixels - rows) / 1.1)
        return (down.swapaxes(1, 2) @ across).reshape(len(x), -1) + x[:, -1:]

    true = np.array([[3.4, 9.1, 10.8, 4.6, 10.2, 4.3, 5.9, 2.7, 14, 9, 5, 1.7, 10]])
    data = np.random.default_rng(12).normal(model(true)[0], 1.0)
    return fits.assemble(
        fits.normal_errors(model, data, 1.0),
        [*[uniform(0, 14)] * 2 * count, *[log_uniform(0.5, 100)] * count, uniform(0, 20)],
        fits.parameter_by_parameter(count, 3),
        TRUTHS.get(f"sources-{count}", ()),
    )


def peaks(count=3):
    """Poisson counts: a background, then each Lorentzian's energy, half width and height."""
    energies = np.linspace(1, 10, 120)

    def rates(x):
        total = x[:, :1] * energies**-0.5
        for energy, width, height in x[:, 1:].T.reshape(-1, 3, len(x), 1):
            total += height * width**2 / (width**2 + (energies - energy) ** 2)
        return total

    true = np.array([[20, 3.1, 0.25, 45, 6.4, 0.1, 30, 7.05, 0.15, 7]])
    counts = np.random.default_rng(13).poisson(rates(true)[0]).astype(float)
    constant = -scipy.special.gammaln(counts + 1).sum()

    def log_likelihood(x):
        expected = rates(x)
        return constant + np.log(expected) @ counts - expected.sum(1)

    peak = [uniform(1, 10), log_uniform(0.05, 1), log_uniform(1, 300)]
    return fits.assemble(
        log_likelihood,
        [log_uniform(1, 100), *peak * count],
        fits.one_after_another(count, 3, first=1),
        TRUTHS.get(f"peaks-{count}", ()),
    )


def steps(count=5):
    """Sudden changes of level in a series: each one's time and size, then the first level."""
    times = np.arange(40) + 0.5

    def model(x):
        level = x[:, -1:] + np.zeros_like(times)
        for time, size in x[:, :-1].T.reshape(-1, 2, len(x), 1):
            level += size * (times > time)
        return level

    def normal(u):
        return 3 * scipy.special.ndtri(u)

    true = np.array([[7, 3.0, 16, -4.5, 21, 2.5, 32, -0.9, 1.0]])
    data = np.random.default_rng(14).normal(model(true)[0], 0.6)
    return fits.assemble(
        fits.normal_errors(model, data, 0.6),
        [*[uniform(0, 40), normal] * count, normal],
        fits.one_after_another(count, 2),
        TRUTHS.get(f"steps-{count}", ()),
    )


FITS = {"new-star-3": new_star, "sources-4": sources, "peaks-3": peaks, "steps-5": steps}
