"""Declares a node's parameters from their shared definitions."""

from collections.abc import Collection
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from gtm_core.errors import InputError
from gtm_core.settings.definition import Definition, definitions_of, misspelling_of
from gtm_core.settings.nodes import GROUPS, is_ignored

_RCLPY_PREFIXES = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def declare_parameters(
    node: Node, node_name: str, also_live: Collection[str] = ()
) -> dict[str, Any]:
    """Validates the user's overrides, declares every parameter, and returns the values.

    The node must have declared its overrides automatically, or a misspelt one would go unseen.
    """
    definitions = definitions_of(GROUPS[node_name])
    names_of_all_nodes = {name for groups in GROUPS.values() for name in definitions_of(groups)}
    values = {name: definition.default for name, definition in definitions.items()}
    for name, override in node.get_parameters_by_prefix("").items():
        if name.startswith(_RCLPY_PREFIXES):
            continue
        node.undeclare_parameter(name)
        if name in definitions:
            values[name] = definitions[name].checked(name, override.value)
        elif is_ignored(node_name, name):
            continue
        elif meant := misspelling_of(name, definitions, names_of_all_nodes):
            raise InputError(f"unknown parameter {name}; did you mean {meant}?")
        else:  # a file under /** holds other nodes' parameters too
            node.get_logger().warning(f"ignoring the unknown parameter {name}")
    for name, definition in definitions.items():
        descriptor = _descriptor(definition, definition.live or name in also_live)
        node.declare_parameter(name, values[name], descriptor, ignore_override=True)
    return values


def _descriptor(definition: Definition, live: bool) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=definition.description, read_only=not live)
    if not definition.limits:
        descriptor.additional_constraints = definition.allowed
    elif isinstance(definition.default, int):
        low, high = map(int, definition.limits)
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    else:
        start, end = map(float, definition.limits)
        descriptor.floating_point_range = [FloatingPointRange(from_value=start, to_value=end)]
    return descriptor
