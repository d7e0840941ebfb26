"""The errors that users see without a traceback."""


class GpufairError(Exception):
    """A failure that is explained in its message. The command line exits with status 3."""


class InputError(GpufairError, ValueError):
    """Bad input or options. The message names the cause and the cure; the command line exits with status 2."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
