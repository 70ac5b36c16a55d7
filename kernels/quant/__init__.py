"""The quantized block types, which all backends share. Private."""
