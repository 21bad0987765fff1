"""What to ask each server, and what to keep of its reply."""


def increment(task, state):
    # Bytes are posted as they are.
    return b"INCR/visits"


def new_key(task, state):
    # Anything else is posted as JSON.
    return {"keytype": "zsk", "algorithm": "ed25519", "active": False, "published": False}


def row_of_key(task, state):
    # The key is random, but SQLite numbers the rows: a task that was lost or repeated would show.
    return task.inputs["dns"]["id"]
