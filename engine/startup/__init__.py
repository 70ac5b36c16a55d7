"""Builds the runner, sizes memory and checks the kernels. Private."""
