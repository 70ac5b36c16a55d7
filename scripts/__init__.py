"""The `klpm` command. Its flags are public; its Python is not. Private."""
