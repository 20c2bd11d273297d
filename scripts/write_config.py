"""Rewrites config/<node>.yaml from the definitions in gtm_core/settings/groups.py."""

from pathlib import Path

from gtm_core.io.formats.parameters import default_file
from gtm_core.settings.nodes import GROUPS

for node in GROUPS:
    (Path(__file__).parents[1] / "config" / f"{node}.yaml").write_text(default_file(node))
