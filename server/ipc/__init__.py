"""The socket to the engine process, and both of its ends. Private."""
