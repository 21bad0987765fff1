from fogtrail.apps.load import ballast

__all__ = ["ballast"]
