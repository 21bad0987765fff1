"""Serves the phone client, and the guide to trusting the site's certificate, from the operator's machine."""
