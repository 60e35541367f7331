from .noise_plots import noise_points as noise_points
from .noise_plots import plot_noise_by_iso as plot_noise_by_iso
from .noise_plots import plot_noise_curves as plot_noise_curves
