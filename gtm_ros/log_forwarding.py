"""Forwards gtm_core's Python logger to a node's ROS logger."""

import logging

from rclpy.node import Node

from gtm_core.runtime.log import logger, printable


class _RosHandler(logging.Handler):
    def __init__(self, node: Node) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each line of code, so these cannot be one call.
        if record.levelno >= logging.ERROR:
            self._logger.error("\n".join(map(printable, self.format(record).splitlines())))
        elif record.levelno >= logging.WARNING:
            self._logger.warning(printable(record.getMessage()))
        else:
            self._logger.info(printable(record.getMessage()))


def forward_logs(node: Node) -> None:
    logger.handlers = [_RosHandler(node)]
    logger.setLevel(logging.INFO)
