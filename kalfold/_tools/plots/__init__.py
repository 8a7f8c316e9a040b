"""Pictures, on matplotlib."""

from .tracks import plot_estimate, plot_forecast, plot_path, plot_residuals

__all__ = ["plot_estimate", "plot_forecast", "plot_path", "plot_residuals"]
