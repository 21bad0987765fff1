"""`fogtrail selftest`: what only real hardware can show, as a report that holds no secret."""
