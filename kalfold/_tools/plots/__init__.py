"""Pictures, on matplotlib."""

from .tracks import plot_components, plot_estimate, plot_forecast, plot_path, plot_residuals

__all__ = ["plot_components", "plot_estimate", "plot_forecast", "plot_path", "plot_residuals"]
