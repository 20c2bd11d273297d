"""Rewrites config/<node>.yaml and the presets in config from gtm_core/settings."""

import shutil
from pathlib import Path

from gtm_core.io.formats.parameters import PRESETS, default_file
from gtm_core.settings.groups import GROUPS

CONFIG = Path(__file__).parents[1] / "config"

for node in GROUPS:
    (CONFIG / f"{node}.yaml").write_text(default_file(node))
for preset in PRESETS.values():
    shutil.copy(preset, CONFIG)
