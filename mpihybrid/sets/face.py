"""The points that miss a set by a given vector."""

from ..base.arrays import EPS, Array
from .base import Region
from .curved import Curved

_FAR, _ROUNDS = (
    30,
    12,
)  # each round leaves about this fraction of the way to a curved face; further off, digits are lost


class MovedFace(Curved):
    """The face of the set to which `miss` is normal, moved by `miss`. With no `reach`, the whole set is moved."""

    def __init__(self, whole: Region, miss: Array, reach: float) -> None:
        self._whole, self._miss = whole, miss
        self._offset = miss * (_FAR * reach / whole.space.norm(miss))
        self._rounding = 10 * EPS * _FAR * reach

    def project_one(self, x: Array) -> Array:
        """The face is what the projection from far out along its normal leaves in place."""
        y = x - self._miss
        for _ in range(_ROUNDS):
            last, y = y, self._whole.project_one(y + self._offset)
            if self.space.norm(y - last) <= self._rounding:
                break
        return y + self._miss
