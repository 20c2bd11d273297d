"""The ROS 2 nodes: thin wrappers around the pipelines of gtm_core."""

from pkgutil import extend_path

# The generated gtm_ros.msg and gtm_ros.srv live in the install space, also when this copy is used.
__path__ = extend_path(__path__, __name__)
