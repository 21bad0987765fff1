"""The service that runs a site's network on one machine, as root. It imports nothing of the operator's tools."""
