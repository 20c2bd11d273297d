"""Publishes a map that is being made: the grid for Nav2, and the path and closures for RViz."""

from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import MapMetaData, OccupancyGrid, Path
from nav_msgs.srv import GetMap
from rclpy.node import Node
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from gtm_core.geometry import Array, planar_transform
from gtm_core.pipelines.mapping.live_grid import LiveGrid
from gtm_core.pipelines.mapping.map_state import MapState
from gtm_core.settings.nav2 import MappingParameters
from gtm_ros.conversions import to_grid, to_pose
from gtm_ros.middleware import latched

_LINE_WIDTH_M = 0.05
_GREEN = ColorRGBA(g=0.7, a=1.0)
_RED = ColorRGBA(r=0.9, a=1.0)


class MapDisplay:
    def __init__(self, node: Node, topic: str, parameters: MappingParameters) -> None:
        self._live, self._latest = LiveGrid(parameters), OccupancyGrid()
        self._grids = node.create_publisher(OccupancyGrid, topic, latched())
        self._metadata = node.create_publisher(MapMetaData, f"{topic}_metadata", latched())
        self._paths = node.create_publisher(Path, "~/path", latched())
        self._closures = node.create_publisher(MarkerArray, "~/closures", latched())
        node.create_service(GetMap, "~/dynamic_map", lambda *_: GetMap.Response(map=self._latest))

    def publish(self, header: Header, state: MapState) -> None:
        self._live.update(state)
        percent, origin = self._live.grid.occupancies()
        self._latest = to_grid(header, percent, self._live.grid.cell, origin)
        self._grids.publish(self._latest)
        self._metadata.publish(self._latest.info)

        poses = state.graph.poses
        path = [PoseStamped(header=header, pose=to_pose(planar_transform(*each))) for each in poses]
        self._paths.publish(Path(header=header, poses=path))
        accepted = [poses[k] for each in state.closures for k in (each.first, each.second)]
        held_back = [
            end for each, _ in state.held_back for end in (state.place_of(each), poses[each.second])
        ]
        markers = (
            _lines(header, "accepted", accepted, _GREEN),
            _lines(header, "held back", held_back, _RED),
        )
        self._closures.publish(MarkerArray(markers=markers))


def _lines(header: Header, name: str, ends: list[Array], colour: ColorRGBA) -> Marker:
    marker = Marker(header=header, ns=name, type=Marker.LINE_LIST, color=colour)
    marker.action, marker.scale.x = Marker.ADD if ends else Marker.DELETE, _LINE_WIDTH_M
    marker.points = [Point(x=float(each[0]), y=float(each[1])) for each in ends]
    return marker
