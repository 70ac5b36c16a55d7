"""What the stand-in raises."""


class KernelError(Exception):
    """A kernel did something that would fault, hang or give changing results on a GPU."""


class UnknownInstructionError(Exception):
    """The PTX holds something that the interpreter does not implement."""


class CaptureError(Exception):
    """A CUDA graph could not have been recorded or replayed like this."""
