"""Reading users' files, and writing our own so that a power cut leaves them whole."""
