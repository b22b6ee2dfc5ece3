"""Everything that the package raises on purpose. Each message is one line: the cause, then the cure."""

from .vocabulary.wording import in_python


class PesimsError(Exception):
    """Base of all errors that a user can put right. As text it names Python's keywords."""

    def __str__(self) -> str:
        return in_python(with_flags(self))


def with_flags(error: BaseException) -> str:
    """Any error's message as it was written, which names options as the command line has them."""
    return Exception.__str__(error) if isinstance(error, PesimsError) else str(error)


class InputError(PesimsError, ValueError):
    """The frames, or the file that holds them, cannot be reconstructed."""


class NoSignalError(InputError):
    """The frames are well formed, but hold no modulated light."""


class ChangedError(InputError):
    """An input was written to while it was being read."""


class SettingsError(PesimsError, ValueError):
    """An optical parameter or an option is missing or out of range."""


class OutputError(PesimsError, OSError):
    """A result cannot be written."""


class BackendError(PesimsError, RuntimeError):
    """The chosen back end cannot run here, or cannot hold the reconstruction."""
