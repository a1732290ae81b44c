"""The errors that dsrf raises on purpose."""


class DsrfError(Exception):
    """Work could not go on. The message names the cause and the remedy."""


class InputError(DsrfError, ValueError):
    """A file, setting or argument is wrong, and the user can fix it. The command line exits with 2."""
