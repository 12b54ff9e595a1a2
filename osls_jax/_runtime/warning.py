"""The category of the package's warnings."""


class OpenSetWarning(UserWarning):
    """A reason to doubt the data, or what was found in it."""

    __module__ = "osls_jax"
