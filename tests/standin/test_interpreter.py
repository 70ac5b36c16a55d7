"""The interpreter's own checks, on small pieces of PTX."""

import numpy as np
import pytest

from standin import KernelError, UnknownInstructionError
from standin.interpreter import Executable
from standin.memory import Extent
from standin.threads import Shape

THREADS = 64
TEMPLATE = """
.visible .entry probe(.param .u64 .ptr .global .align 1 probe_param_0)
{
    .reg .pred %p<2>;
    .reg .b32 %r<4>, %thread, %own, %mirrored;
    .reg .b64 %word;
    ld.param.b64 %word, [probe_param_0];
    mov.u32 %thread, %tid.x;
    mad.wide.u32 %word, %thread, 4, %word;
    shl.b32 %own, %thread, 2;
    sub.s32 %mirrored, 252, %own;
    BODY
    st.global.b32 [%word], %r0;
    ret;
}
"""


def run(body):
    """What each of two warps' threads leaves in %r0."""
    words = np.zeros(THREADS, np.int32)
    start = words.ctypes.data
    shape = Shape(grid=(1, 1, 1), threads=THREADS, shared_bytes=4 * THREADS)
    executable = Executable(TEMPLATE.replace("BODY", body))
    executable.run(shape, [start], {0: Extent(start, start + words.nbytes)})
    return words.tolist()


def test_warps_exchange_values_across_a_barrier():
    body = "st.shared.b32 [%own], %thread; bar.sync 0; ld.shared.b32 %r0, [%mirrored];"
    assert run(body) == list(reversed(range(THREADS)))


def test_threads_that_loop_for_different_times_meet_again():
    body = """
        mov.b32 %r0, 0; mov.b32 %r1, 0;
    $L_again:
        add.s32 %r0, %r0, %r1; add.s32 %r1, %r1, 1;
        setp.le.s32 %p0, %r1, %thread; @%p0 bra $L_again;
        bar.sync 0;
    """
    assert run(body) == [sum(range(thread + 1)) for thread in range(THREADS)]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("div.s32 %r0, -7, 2;", -3),
        ("rem.s32 %r0, -7, 2;", -1),
        ("shr.s32 %r0, -8, 40;", -1),
        ("shl.b32 %r0, 1, 32;", 0),
        ("mul.hi.u32 %r0, -1, 16;", 15),
        ("bfe.s32 %r0, 0xE0, 4, 4;", -2),
        ("bfi.b32 %r0, 0x1F, 0x1000, 4, 4;", 0x10F0),
        ("prmt.b32 %r0, 0x83020100, 0x07060504, 0x1B72;", 0x01FF0702),
        ("lop3.b32 %r0, 12, 10, 1, 0xEA;", 12 & 10 | 1),
        ("cvt.rzi.s32.f32 %r0, 0f7F800000;", 2**31 - 1),
        ("cvt.rn.bf16x2.f32 %r0, 0f3F808000, 0f3F818000;", 0x3F803F82),
        (".reg .b16 %h; cvt.rz.f16.f32 %h, 0fBF803FFF; cvt.u32.u16 %r0, %h;", 0xBC01),
        ("setp.ltu.f32 %p0, 0f7FC00000, 0f00000000; selp.b32 %r0, 1, 0, %p0;", 1),
    ],
)
def test_corner_cases_follow_the_ptx_manual(body, expected):
    assert run(body) == [expected] * THREADS


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("st.shared.b32 [%own], 1; ld.shared.b32 %r0, [%mirrored];", "a read of what another"),
        ("ld.shared.b32 %r0, [%mirrored]; st.shared.b32 [%own], 1;", "a write to what another"),
        ("ld.shared.b32 %r0, [0]; st.shared.b32 [%mirrored], 1;", "a write to what another"),
        ("st.shared.b32 [%own], 1; st.shared.b32 [%mirrored], 2;", "two writes"),
        ("st.shared.b32 [0], %thread;", "two writes"),
        ("ld.shared.b32 %r0, [%own+4];", "out of bounds"),
        ("ld.shared.b32 %r0, [2];", "misaligned"),
        ("ld.global.b32 %r0, [%word+4];", "out of bounds: 4 bytes at offset 256 of parameter 0"),
        ("st.global.b32 [%word+-4], 0;", "out of bounds: 4 bytes at offset -4"),
        ("setp.eq.s32 %p0, %thread, 0; @%p0 ld.global.b32 %r0, [%word+2];", "misaligned"),
        ("setp.lt.s32 %p0, %thread, 32; @%p0 bar.sync 0;", "only some threads"),
    ],
)
def test_faults_are_found(body, message):
    with pytest.raises(KernelError, match=message):
        run(body)


@pytest.mark.parametrize("name", ["vabsdiff.s32", "add.sat.s32", "add.rz.f32"])
def test_an_unknown_instruction_or_modifier_is_named(name):
    with pytest.raises(UnknownInstructionError, match=name):
        run(f"{name} %r0, %r1, %r2;")
