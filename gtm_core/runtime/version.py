"""The version, which only package.xml states."""

from pathlib import Path
from xml.etree import ElementTree


def read_version() -> str:
    """From a checkout, from colcon's install space, or else as pip recorded it."""
    folders = Path(__file__).parents[2:]
    in_prefixes = (folder / "share/gtm_ros/package.xml" for folder in folders)
    for file in folders[0] / "package.xml", *in_prefixes:
        if file.is_file() and (package := ElementTree.parse(file)).findtext("name") == "gtm_ros":
            return package.findtext("version", "")

    from importlib import metadata  # slow to load

    try:
        return metadata.version("gtm_ros")
    except metadata.PackageNotFoundError:  # a bare copy of the folder
        return "unknown"
