"""The package's exception and warning."""

__all__ = ['GraphWarning', 'InputError']


class InputError(ValueError):
    """An argument, configuration or file that cannot be used. The message names the cause."""


class GraphWarning(UserWarning):
    """A graph was solved, but something about it deserves a look."""
