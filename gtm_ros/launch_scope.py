"""Keeps a launch file's arguments apart from those of the file that includes it.

launch stores all launch configurations in one dictionary, so an include's arguments leak to its
parent and siblings, and the parent's look like ours. Only the include action knows which it passed,
and it can be reached only on the call stack, while it loads the file.
"""

import inspect
import sys
from dataclasses import dataclass
from pathlib import Path

from launch.actions import IncludeLaunchDescription
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions

from launch import LaunchContext


@dataclass(frozen=True)
class LaunchScope:
    is_top_level: bool  # whether the file itself was given to `ros2 launch`
    passed_arguments: frozenset[str]
    parent_configurations: dict[str, str]

    @classmethod
    def from_call_stack(cls, file_name: str) -> "LaunchScope":
        is_top_level = any(Path(argument).name == file_name for argument in sys.argv)
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            include, context = frame.f_locals.get("self"), frame.f_locals.get("context")
            if isinstance(include, IncludeLaunchDescription) and isinstance(context, LaunchContext):
                if Path(include.launch_description_source.location).name != file_name:
                    break
                names = (normalize_to_list_of_substitutions(n) for n, _ in include.launch_arguments)
                passed = frozenset(perform_substitutions(context, name) for name in names)
                return cls(is_top_level, passed, dict(context.launch_configurations))
        return cls(is_top_level, frozenset(), {})

    def is_inherited(self, name: str) -> bool:
        return not self.is_top_level and name not in self.passed_arguments

    def restore_parent(self, context: LaunchContext) -> None:
        for name in self.passed_arguments:
            context.launch_configurations.pop(name, None)
            if name in self.parent_configurations:
                context.launch_configurations[name] = self.parent_configurations[name]
