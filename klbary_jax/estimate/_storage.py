"""Saving estimated experts."""

from .._base import archive, schema
from .._problem import Affine
from ._experts import Experts
from ._networks import Layers, NeuralDiffusion, NeuralDrift, Units

# These names are the format. A change needs a new version and a migration.
_TYPES = {
    "experts": schema(
        Experts,
        "drifts pooled diffusion last calendar notes names",
        {"notes": (), "names": None, "_axis": None},
        axis="_axis",
    ),
    "affine": schema(Affine, "matrix offset"),
    "neural_drift": schema(NeuralDrift, "affine units network"),
    "neural_diffusion": schema(NeuralDiffusion, "units network support", absent={"support": None}),
    "layers": schema(Layers, "layers"),
    "units": schema(Units, "centre scale root spacing"),
}


def save(path: archive.PathLike, experts: Experts) -> None:
    """Write experts to one file, atomically, in place of any file already there."""
    if not isinstance(experts, Experts):
        raise ValueError("`experts` must be what `fit_affine` or `fit_neural` returned.")
    archive.write(path, "experts", experts, _TYPES)


def load(path: archive.PathLike) -> Experts:
    """Read experts that `save` wrote. A damaged file, or one of a newer format, is a `ValueError`."""
    return archive.read(path, "experts", _TYPES)
