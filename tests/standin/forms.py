"""`make test` runs the short form of these tests, and `make standin` the full one."""

import os

import pytest
import torch

IS_FULL = os.environ.get("KLPM_TEST_STANDIN") == "full"

full_form_only = pytest.mark.skipif(not IS_FULL, reason="`make standin` runs it")
needs_no_gpu = pytest.mark.skipif(
    torch.cuda.is_available(), reason="the stand-in cannot replace a driver that is loaded"
)


def cases(short, full=()):
    return [*short, *full] if IS_FULL else list(short)
