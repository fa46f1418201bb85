"""The points that miss a set by a given vector."""

from ..base.arrays import EPS, Array
from .base import Region
from .curved import Curved

_FAR, _ROUNDS = 30, 12  # each round leaves about 1/_FAR of the way to a curved face; further off, digits are lost
_RICHARDSON = {10: 1 / 3, 20: -2.0, 40: 8 / 3}  # multiples of the offset, and weights that cancel 1/t and 1/t²


class MovedFace(Curved):
    """The face of the set to which `miss` is normal, moved by `miss`. With no `reach`, the whole set is moved."""

    def __init__(self, whole: Region, miss: Array, reach: float) -> None:
        self._whole, self._miss = whole, miss
        self._offset = miss * (_FAR * reach / whole.space.norm(miss))
        self._rounding = 10 * EPS * _FAR * reach

    def project_one(self, x: Array) -> Array:
        """The projection from t out along the normal tends to the face's nearest point, and fixes the face."""
        y = x - self._miss
        y = y + sum(weight * (self._whole.project_one(y + t * self._offset) - y) for t, weight in _RICHARDSON.items())
        for _ in range(_ROUNDS):
            last, y = y, self._whole.project_one(y + self._offset)
            if self.space.norm(y - last) <= self._rounding:
                break
        return y + self._miss
