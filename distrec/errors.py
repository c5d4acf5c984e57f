"""The errors that distrec reports to its users."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message says what, where, and what to do."""
