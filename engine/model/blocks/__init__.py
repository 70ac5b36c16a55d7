"""The parts of which layers are made, one file for each kind. Private."""
