"""The one error that is the input's fault."""


class InputError(ValueError):
    """A scan or a setting cannot be used. The message names the cause and what to do."""
