"""Finds the version and the configuration files, however the package was installed."""

from pathlib import Path
from xml.etree import ElementTree

_PACKAGE = Path(__file__).parents[1]


def config_folder() -> Path:
    """Beside package.xml, or else where setup.py has pip put the presets."""
    manifest = _find_manifest()
    return (manifest.parent if manifest else _PACKAGE) / "config"


def read_version() -> str:
    if manifest := _find_manifest():
        return ElementTree.parse(manifest).findtext("version", "")

    from importlib import metadata  # slow to load

    try:
        return metadata.version("gtm_ros")
    except metadata.PackageNotFoundError:  # a bare copy of the folder
        return "unknown"


def _find_manifest() -> Path | None:
    """The package.xml of a checkout or of colcon's install space. pip installs none."""
    in_prefixes = (folder / "share/gtm_ros/package.xml" for folder in _PACKAGE.parents)
    for file in _PACKAGE.with_name("package.xml"), *in_prefixes:
        if file.is_file() and ElementTree.parse(file).findtext("name") == "gtm_ros":
            return file
    return None
