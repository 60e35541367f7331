"""From the figures of single trials and pairs to the paper's averages."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dndx.validation.trial import NOISE_LEVELS, Figures

# Each panel of Figure 5: what its lines are, and what it shows.
_PANELS = {
    "slope": ("regression", "RMSE of the slope"),
    "offset": ("regression", "RMSE of the offset"),
    "shift": ("alignment", "RMSE of the shift, in sensor pixels"),
    "psnr": ("image", "PSNR against the latent image, in dB"),
}
_STATISTICS = ("correlation", "autocorrelation", "variance", "psnr")


def average_figure5(trials: Sequence[list[Figures]]) -> xr.Dataset:
    beta1, beta2 = NOISE_LEVELS.T
    figure = xr.Dataset(coords={"beta1": beta1, "beta2": ("beta1", beta2)})
    for panel, (dim, meaning) in _PANELS.items():
        names = list(trials[0][0][panel])
        values = [[[level[panel][n] for level in trial] for n in names] for trial in trials]
        mean = np.mean(values, axis=0)
        figure.coords[dim] = names
        average = mean if panel == "psnr" else np.sqrt(mean)
        figure[panel] = (dim, "beta1"), average, {"long_name": meaning}
    return figure.assign_attrs(trials=len(trials))


def average_table2(pairs: Sequence[Figures]) -> xr.Dataset:
    """Means over the pairs; that of the variance is geometric, as in the paper."""
    rows = list(pairs[0])
    table = xr.Dataset(coords={"steps": rows}, attrs={"pairs": len(pairs)})
    for name in _STATISTICS:
        if name in pairs[0][rows[0]]:
            values = np.array([[pair[row].get(name, np.nan) for row in rows] for pair in pairs])
            mean = (
                np.exp(np.log(values).mean(axis=0)) if name == "variance" else values.mean(axis=0)
            )
            table[name] = "steps", mean
    return table
