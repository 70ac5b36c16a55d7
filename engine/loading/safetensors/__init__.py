"""Reads folders of safetensors files, in floats or quantized. Private."""
