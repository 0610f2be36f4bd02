"""The edits to Inductor's source. `test_fusion.py` runs what they produce."""

import textwrap

import pytest

from torchdr.solvers.programs.inner_loops import (
    with_early_scalars,
    with_plain_clamps,
    with_private_pointers,
)

LOOP = """\
for(int64_t x1=0; x1<64; x1+=8)
{
    {
        if(C10_LIKELY(x1 >= 0 && x1 < 64))
        {
            auto tmp0 = in_ptr0[x0];
            auto tmp1 = in_ptr0[x1];
            auto tmp2 = in_ptr1[tmp1];
            auto tmp3 = out_ptr0[0];
            auto tmp4 = [&]
            {
                auto tmp5 = in_ptr2[x0 - 1];
            }
        }
    }
}
"""


def nested(pragma):
    return f"{pragma}\nfor(int64_t x0=0; x0<3; x0+=1)\n{{\n{textwrap.indent(LOOP, '    ')}}}\n"


def test_only_unmasked_inputs_that_the_loop_cannot_change_are_loaded_early():
    before, _, after = with_early_scalars(nested("#pragma omp for")).partition("for(int64_t x1")
    assert before.count("_ptr") == 1
    assert "const auto early0 = in_ptr0[x0];" in before.partition("for(int64_t x0")[2]
    assert "auto tmp0 = early0;" in after


def test_nothing_comes_between_a_pragma_and_its_loops():
    assert "#pragma omp for\nfor(" in with_early_scalars("#pragma omp for\n" + LOOP)
    collapsed = nested("#pragma omp for collapse(2)")
    assert with_early_scalars(collapsed) == collapsed


def test_threads_copy_the_kernels_arguments_and_share_all_else():
    source = "kernel(const float* in_ptr0,\n bool* out_ptr1)\n{ float* local_ptr0;\n"
    edited = with_private_pointers(source + "#pragma omp parallel num_threads(2)\n")
    assert edited.endswith("parallel num_threads(2) firstprivate(in_ptr0, out_ptr1)\n")


@pytest.mark.parametrize(
    ("bound", "expected"),
    [("at::vec::Vectorized<float>(tmp0)", "clamp_min"), ("tmp0 + tmp0", "maximum")],
)
def test_only_a_scalar_bound_makes_a_plain_clamp(bound, expected):
    earlier_loop = "auto tmp1 = at::vec::Vectorized<float>(tmp0);\n"
    source = f"{earlier_loop}auto tmp1 = {bound};\nauto tmp3 = at::vec::maximum(tmp2, tmp1);"
    assert with_plain_clamps(source).endswith(f"auto tmp3 = at::vec::{expected}(tmp2, tmp1);")
