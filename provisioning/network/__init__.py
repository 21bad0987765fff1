"""A site's own network: its plan and files on the operator's machine, and in `node` the service that runs them."""
