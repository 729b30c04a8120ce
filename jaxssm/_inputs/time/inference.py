"""Forward `name_of` to the modules that import it from here."""

from .detection import name_of

__all__ = ["name_of"]
