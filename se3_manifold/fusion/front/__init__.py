"""The front end: checks each message and predicts the pose, in constant time, on the executor's thread."""
