"""Pictures of solutions. In 3D they show a horizontal and a vertical slice."""

from felod_dolfinx.plots.history import plot_history
from felod_dolfinx.plots.inflow import plot_inflow
from felod_dolfinx.plots.pictures import plot_error, plot_estimate, plot_function, plot_solution

__all__ = [
    "plot_error",
    "plot_estimate",
    "plot_function",
    "plot_history",
    "plot_inflow",
    "plot_solution",
]
