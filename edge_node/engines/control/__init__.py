"""What a controller does for each of its devices."""
