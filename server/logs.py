"""The log format that the HTTP process and the engine process share."""

import logging


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logger = logging.getLogger("klpm")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    logger.propagate = False
