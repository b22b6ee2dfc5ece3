"""Everything that the package raises on purpose. Each message is one line: the cause, then the cure."""


class PesimsError(Exception):
    """Base of all errors that a user can put right."""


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
