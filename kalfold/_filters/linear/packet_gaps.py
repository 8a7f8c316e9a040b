"""The parts of a model that come in a packet, and may be missing where its reading is."""

from ..._arrays import NAN, Array, checks, column, xp
from ...core.noise import Noise
from .. import noises


def blank_rows(z: object, Z: "Noise | None", n: int) -> "list[list[float]]":
    """What `A = None` stands for: rows of NaN, which a gap may have."""
    shape: tuple[int, ...] = xp.shape(xp.numbers(z, "z")) or (Z and xp.shape(Z.cov)) or (1,)
    return [[NAN] * n] * shape[0]


def packet_noise(value: object, z: Array, form: str, dtype: object) -> Noise:
    """A Z that came with its z, and may be NaN in the rows and columns of z's gaps."""
    cov, gaps = checks.sized(xp.numbers(value, "Z", dtype), "Z", len(z), "z"), xp.isnan(z)
    if cov.ndim == 1:
        cov = xp.where(gaps & xp.isnan(cov), 1, cov)
    elif cov.shape == (len(z), len(z)):
        unset = gaps & xp.isnan(xp.sum(cov + cov.T, 0))
        cov = xp.where(column(unset) | unset, xp.eye(len(z), cov), cov)
    return noises.noise(cov, "Z", form, dtype)
