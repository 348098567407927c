"""Where hardly any site is, roughly. Only longitudes within 90° matter, since others cannot be taken for a latitude."""

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats

_SOUTHERNMOST, _NORTHERNMOST = -56, 71  # the latitudes of the last towns
# Outlines as "lat,lon" corners, drawn well off the coasts. Madagascar is a hole in the Indian Ocean.
_INDIAN_OCEAN = """-56,20 -36,20 -34.5,28 -29,33 -24,36.5 -19,37.5 -15,41.5 -5,40.5 -2,42 2,46.2 5,49 10,51.9 12.3,51.5
    11.4,47 11,44 12.3,44.5 14,49.5 16.5,55 18.7,58.4 22.5,60.5 24.7,60.5 24.7,66 20,70 19,72.3 12,74.5 7.5,77 5.3,80.5
    7,82.4 15,81.5 20.5,88 20.5,91 -56,91"""
_MADAGASCAR = "-26.5,43 -16,43 -11.3,49 -15,51.5 -26.5,48"
_ATLANTIC = """-56,-56 -40,-56 -25,-43 -20,-38.5 -8,-34 -4,-35 1,-47 10,-58 20,-60 24,-73 31,-79 35,-74 40,-70 46,-52
    50,-52 58,-58 58,-40 62,-20 58,-9 53,-11.5 50,-11 46,-3 44,-3 44.5,-10 36,-10 33,-19 14,-19 3.5,-9 3.5,5 0,8
    -10,12 -18,11 -35,17 -56,20"""
_EMPTY_QUARTER = "17,46 23,46.5 23,55.5 18.5,53.5"
_OGADEN = "4.5,44 9,44 10.5,50.5 5.5,48"


def is_uninhabited(lat: Floats, lon: Floats) -> Bools:
    """Whether each position is near a pole, out on the ocean, or in a desert where Europe lands if swapped."""
    inside = np.zeros(lat.shape, dtype=bool)
    for outline in (_INDIAN_OCEAN, _MADAGASCAR, _ATLANTIC, _EMPTY_QUARTER, _OGADEN):
        corners = np.array([corner.split(",") for corner in outline.split()], dtype=float)
        # A position is inside if a line due east from it crosses the outlines an odd number of times.
        for (lat1, lon1), (lat2, lon2) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
            if lat1 != lat2:
                inside ^= ((lat1 > lat) != (lat2 > lat)) & (lon < lon1 + (lat - lat1) * (lon2 - lon1) / (lat2 - lat1))
    return inside | (lat < _SOUTHERNMOST) | (lat > _NORTHERNMOST)
