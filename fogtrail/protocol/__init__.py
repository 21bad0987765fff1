"""What nodes, devices and the recorder say to each other: the message types, and their topics."""
