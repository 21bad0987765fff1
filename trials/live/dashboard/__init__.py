"""The operator's screen. `live` serves it beside a recorder, and `playback` from a trial's folder."""
