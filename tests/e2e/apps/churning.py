"""A user's module that changes far more state than it is sent, so that its backup follows by inputs."""

from fogtrail.apps.load import ballast

__all__ = ["ballast"]
