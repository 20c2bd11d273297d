"""Serves `pip install .`: gtm_core and the gtm command. colcon builds from CMakeLists.txt."""

import re
from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

HERE = Path(__file__).parent
package = ElementTree.parse(HERE / "package.xml")

setup(
    name="gtm_ros",
    version=package.findtext("version"),
    description=package.findtext("description"),
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    packages=[*find_packages(include=["gtm_core", "gtm_core.*"]), "gtm_core.config"],
    package_dir={"gtm_core": "gtm_core", "gtm_core.config": "config"},
    package_data={"gtm_core": ["py.typed"], "gtm_core.config": ["*.yaml"]},
    python_requires=">=3.10",
    install_requires=re.findall(r"^\S+", (HERE / "requirements.txt").read_text(), re.MULTILINE),
    extras_require={"open3d": ["open3d>=0.18"], "heic": ["pillow-heif"], "las": ["laspy[lazrs]"]},
    entry_points={"console_scripts": ["gtm = gtm_core.cli.main:run"]},
)
