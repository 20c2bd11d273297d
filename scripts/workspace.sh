# Source this in bash. It builds gtm_ros in ~/.cache/gtm_ros on first use, and puts it on the path:
# against the sourced ROS 2 if there is one, else against ROS 2 Jazzy's wheels.

GTM_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
if [ "${ROS_DISTRO:-}" = humble ]; then export ROS_LOCALHOST_ONLY=1; fi
# One workspace per checkout, and outside it: CMake refuses include folders among the sources.
GTM_NAME=${ROS_DISTRO:-wheels}-$(echo "$GTM_ROOT" | cksum | cut -d' ' -f1)
export GTM_WORKSPACE=${XDG_CACHE_HOME:-$HOME/.cache}/gtm_ros/$GTM_NAME

bash "$GTM_ROOT/scripts/build" || return
export PATH=$GTM_WORKSPACE/venv/bin:$PATH
if [ -e "$GTM_WORKSPACE/venv/wheels" ]; then export AMENT_PREFIX_PATH=$GTM_WORKSPACE/venv; fi
source "$GTM_WORKSPACE/install/local_setup.bash"
