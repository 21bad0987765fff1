"""The source `video`: frames from a camera, from a file, or drawn."""
