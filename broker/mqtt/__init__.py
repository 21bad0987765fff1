"""MQTT connections that keep themselves up, and where each node's broker is."""
