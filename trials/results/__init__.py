"""What a trial leaves: its folder, and the reports on it."""
