"""The attention plan and the KV pool, which all backends share. Private."""
