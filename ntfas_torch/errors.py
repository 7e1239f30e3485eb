"""The error and the warning that users are meant to read."""


class InputError(ValueError):
    """Input that the user can mend. The message names the cause and the mend.

    The commands print it without a traceback.
    """


class AccuracyWarning(UserWarning):
    """The result is computed, but is likely to be worse than the user expects."""
