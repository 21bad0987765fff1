"""The Docker runtime: the engine, the module image, and the containers."""
