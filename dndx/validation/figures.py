"""The experiments' averages, as CSV tables and PNG plots."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dndx.validation.cameras import real_noise
from dndx.validation.trial import NOISE_LEVELS, Figures
from dndx.writing import write_text, write_whole

# Each panel of Figure 5: what its lines are, and what it shows.
_PANELS = {
    "slope": ("regression", "RMSE of the slope"),
    "offset": ("regression", "RMSE of the offset"),
    "shift": ("alignment", "RMSE of the shift, in sensor pixels"),
    "psnr": ("image", "PSNR against the latent image, in dB"),
}
_STATISTICS = ("correlation", "autocorrelation", "variance", "psnr")

_DPI = 110
# A method keeps its look in every panel. The colours are Okabe and Ito's, for colour-blind readers.
_STYLES = {
    "dndx matched": ("#0072b2", "o-"),
    "dndx paper": ("#d55e00", "s-"),
    "heteroscedastic Tobit": ("#009e73", "^-"),
    "homoscedastic Tobit": ("#009e73", "v--"),
    "heteroscedastic least squares": ("#cc79a7", "^-"),
    "homoscedastic least squares": ("#cc79a7", "v--"),
    "RENOIR": ("#e69f00", "x:"),
    "DFT": ("#009e73", "d--"),
    "not debiased": ("#d55e00", "x--"),
    "noisy frame": ("#555555", ".-"),
}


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


def table2_by_pair(pairs: Sequence[Figures]) -> xr.Dataset:
    """The statistics over (pair, steps)."""
    return xr.concat([average_table2([pair]) for pair in pairs], "pair", combine_attrs="drop")


def write_table(table: xr.Dataset, path: Path) -> None:
    write_text(path, table.to_dataframe().to_csv(float_format="%.6g"))


def write_figure5(figure5: xr.Dataset, path: Path) -> None:
    """A table with one row for each point of the plot, and the plot beside it."""
    text = ""
    for name, panel in figure5.items():
        points = panel.rename({panel.dims[0]: "method"}).expand_dims(panel=[name])
        text += points.to_dataframe("value").to_csv(header=not text, float_format="%.6g")
    write_text(path, text)
    figure = Figure((11, 8.5), layout="constrained")
    figure.suptitle(
        f"Trials at each level: {figure5.attrs['trials']}. "
        "The paper's cameras lie to the left of the grey line."
    )
    noisiest = real_noise()[-1][0][0]
    for letter, axes, values in zip(
        "abcd", figure.subplots(2, 2).flat, figure5.values(), strict=True
    ):
        axes.set_title(f"({letter}) {values.attrs['long_name']}", loc="left")
        axes.axvline(noisiest, color="0.6", linestyle="--", linewidth=1)
        _draw_lines(axes, values)
    write_whole(path.with_suffix(".png"), partial(figure.savefig, format="png", dpi=_DPI))


def _draw_lines(axes: Axes, values: xr.DataArray) -> None:
    for line in values:
        name = line[values.dims[0]].item()
        colour, style = _STYLES[name]
        axes.plot(line["beta1"], line, style, color=colour, markersize=4, label=name)
    axes.set(xscale="log", yscale="linear" if values.name == "psnr" else "log")
    axes.set_xlabel("β1 of the noisy frame")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")


def write_figure7(figure7: xr.Dataset, path: Path) -> None:
    write_table(figure7, path)
    figure = Figure((11, 4.2), layout="constrained")
    figure.suptitle(f"{figure7.attrs['camera']} at ISO {figure7.attrs['iso']}")
    latent, (left, right) = figure7["latent"], figure.subplots(1, 2)
    for axes, zero, title in ((left, 0, "Mean of the clipped intensity"), (right, latent, "Bias")):
        axes.plot(latent, latent - zero, "--", color="#d55e00", label="noise-free")
        axes.plot(latent, figure7["clipped_mean"] - zero, color="#0072b2", label="A, the formula")
        axes.plot(latent, figure7["simulated_mean"] - zero, "k.", markersize=4, label="drawn noise")
        axes.set_title(title, loc="left")
        axes.set_xlabel("noise-free intensity")
        axes.grid(alpha=0.25)
    left.legend()
    write_whole(path.with_suffix(".png"), partial(figure.savefig, format="png", dpi=_DPI))
