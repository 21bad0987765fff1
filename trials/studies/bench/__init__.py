"""The testbed's own overhead, measured beside a bare MQTT echo."""
