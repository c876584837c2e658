"""Analysis of stored runs. Only the names below are public."""

from daskisdf.analysis.diffusion import mean_square_displacement
from daskisdf.analysis.dos import density_of_states
from daskisdf.analysis.drift import energy_drift
from daskisdf.analysis.exporting import export
from daskisdf.analysis.infrared import infrared_spectrum
from daskisdf.analysis.projected import atomic_charges, projected_density_of_states
from daskisdf.analysis.rdf import radial_distribution
from daskisdf.analysis.report import write_report
from daskisdf.analysis.spectrum import power_spectrum

__all__ = [
    "atomic_charges",
    "density_of_states",
    "energy_drift",
    "export",
    "infrared_spectrum",
    "mean_square_displacement",
    "power_spectrum",
    "projected_density_of_states",
    "radial_distribution",
    "write_report",
]
