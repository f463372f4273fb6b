"""Programs lower in both precisions; and for CUDA, with no call to the host and no coarse or varying rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_faults import faults_of
from gpu_programs import COUNTED, FURTHER, FURTHER_MODELS, MODELS

import jaxneuro as jn

QUICK = ("gradient:mean-field", "gradient:q-learning", "gradient:circuit", "adjusting")


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x, at: x @ x, "product"),
        (lambda x, at: jnp.convolve(x, x), "product"),
        (lambda x, at: x.at[at].add(1.5), "scattered"),
        (lambda x, at: jax.grad(lambda y: y[at].sum())(x), "scattered"),
        (lambda x, at: jax.ffi.ffi_call("lapack_sgetrf_ffi", jax.ShapeDtypeStruct(x.shape, x.dtype))(x), "host"),
        (lambda x, at: jnp.matmul(x, x, precision="highest"), None),
        (lambda x, at: at.at[at].add(1), None),
        (lambda x, at: x.at[at].max(1.5), None),
        (lambda x, at: jax.vmap(lambda i: (x * i).at[i[None]].add(1.5))(at), None),
    ],
)
def test_the_check_sees_each_fault_inside_a_loop(function, fault):
    def looped(x, at):
        return jax.lax.map(lambda row: function(row, at), x)

    found = faults_of(for_cuda(looped, np.ones((2, 5), np.float32), np.array([0, 0, 3])))
    assert [fault in text for text in found] == [True] * bool(fault)


# CI has benchmarks/devices.py check them all.
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.long) for name in COUNTED | FURTHER]
)
def test_a_program_has_no_fault_on_a_card(name):
    call = (COUNTED | FURTHER)[name]()
    with jax.enable_x64(call.is_double):
        assert faults_of(for_cuda(call.function, *call.arguments)) == []


@pytest.mark.parametrize("name", [*sorted(MODELS.keys() - {"diluted"}), *FURTHER_MODELS, "mean field"])
@pytest.mark.slow
def test_one_model_serves_both_precisions(name):
    model = (MODELS | FURTHER_MODELS).get(name, lambda: jn.preset("working-memory").network)()
    programs = []

    def work(x):
        if name == "mean field":
            return jn.fixed_point(model, drive={"S1": x})
        return jn.rollout(model, jax.random.key(x), 2)

    for double in (False, True):
        with jax.enable_x64(double):
            programs.append(jax.jit(work).lower(0))
    assert ["f64" in program.as_text() for program in programs] == [False, True]
