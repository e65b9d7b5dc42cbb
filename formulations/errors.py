"""The errors that users are meant to see."""


class InputError(ValueError):
    """The input is wrong. The message names the place, the cause and the fix."""
