"""The one exception that users are meant to catch."""


class InputError(ValueError):
    """The data, formula or arguments cannot be used. The message names the cause and a remedy."""
