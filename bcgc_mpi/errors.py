"""The errors that users meet."""


class InputError(ValueError):
    """A flag, option or file cannot be used. The message names the cause and the remedy."""


class TrainingError(RuntimeError):
    """Training cannot go on: a worker raised an exception, say, or none is left."""
