"""The package imports a feature when it is first used. What finds features by their names needs them all."""

import importlib


def import_all() -> None:
    """Import all that is public, by which every feature enrols its classes and plug-ins."""
    package = importlib.import_module("ssfilters")
    for name in package.__all__:
        getattr(package, name)
