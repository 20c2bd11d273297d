"""How one of our launch files was included.

launch keeps all arguments in one table, so an include's leak into its parent and its siblings, and
the parent's own look like ours. It offers no way to tell them apart but to ask the include itself,
which is on the stack while it loads the file.
"""

import inspect
import sys
from dataclasses import dataclass
from pathlib import Path

from launch.actions import IncludeLaunchDescription
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions

from launch import LaunchContext


@dataclass(frozen=True)
class Inclusion:
    alone: bool  # whether the file itself was given to `ros2 launch`
    passed: frozenset[str]  # the include's own arguments
    before: dict[str, str]  # the parent's table

    @classmethod
    def find(cls, file_name: str) -> "Inclusion":
        alone = any(Path(word).name == file_name for word in sys.argv)
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            include, context = frame.f_locals.get("self"), frame.f_locals.get("context")
            if isinstance(include, IncludeLaunchDescription) and isinstance(context, LaunchContext):
                if Path(include.launch_description_source.location).name != file_name:
                    break
                names = (normalize_to_list_of_substitutions(n) for n, _ in include.launch_arguments)
                passed = frozenset(perform_substitutions(context, name) for name in names)
                return cls(alone, passed, dict(context.launch_configurations))
        return cls(alone, frozenset(), {})

    def inherits(self, name: str) -> bool:
        return not self.alone and name not in self.passed

    def restore(self, context: LaunchContext) -> None:
        for name in self.passed:
            context.launch_configurations.pop(name, None)
            if name in self.before:
                context.launch_configurations[name] = self.before[name]
