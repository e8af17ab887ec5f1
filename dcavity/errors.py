"""The exceptions and warnings that dcavity raises on purpose."""


class DcavityError(Exception):
    """A failure whose message is meant for the user, with no traceback needed."""


class InputError(DcavityError, ValueError):
    """A setting, matrix or file that cannot be used. The message names it."""


class SampleError(DcavityError):
    """Some samples failed. All others are in the store, and a new run tries these again."""


class AccuracyWarning(UserWarning):
    """A result was returned, but part of it is missing or should not be trusted."""
