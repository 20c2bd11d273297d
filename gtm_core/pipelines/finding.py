"""What the search of a map says of where some scans were taken."""

from dataclasses import dataclass

from gtm_core.geometry import Array
from gtm_core.pipelines.lidar.icp import Alignment

ELSEWHERE = "no place in the map fits the scans"
RIVALLED = "another place fits about as well; move the robot"
UNPROVEN = "the search ended before it could rule out every other place"
TOO_LITTLE = "the scans show too little; move the robot"


@dataclass(frozen=True)
class Finding:
    """Poses are `T_grid_scans`."""

    doubt: str
    effort: float  # as a share of a search of full length
    cell: float  # metres by which the map's surfaces may be out
    alignment: Alignment | None = None
    margin: float = 0.0  # by which every other place is proven to fit worse
    rival: Array | None = None  # a pose that fits nearly as well
