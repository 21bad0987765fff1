from tests.trials.live.recording.conftest import site

__all__ = ["site"]
