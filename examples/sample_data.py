"""Writes generated images, scans and photos into this folder, for the examples of docs/python.md.

The generators that it imports are not part of the public API.
"""

from pathlib import Path

import numpy as np

from gtm_core.scene.building import Building
from gtm_core.scene.building_tour import BEAM_ANGLES_RAD, Tour
from gtm_core.scene.sequence import write_drive, write_turn

write_drive(Path("drive"), frames=4, cameras=1, scans=True)
write_turn(Path("photos"), frames=4, degrees=45)

tour, scans = Tour(Building()), np.arange(100)
ranges = np.nan_to_num([tour.ranges(index) for index in scans], posinf=np.nan)
np.savez("laser.npz", ranges=ranges, angles=BEAM_ANGLES_RAD, seconds=scans / 10)
