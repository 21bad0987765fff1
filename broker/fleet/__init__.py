"""A secured fleet as its members see it: access lists, bundles, credentials and each node's Mosquitto."""
