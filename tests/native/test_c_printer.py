"""The printer of C, on the cases that LLVM's is tested with."""

import ctypes
import itertools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import test_native as cases
from c_builds import needs_compiler, shared_library
from jax import lax

from nlpfilter.native.c.emission import Module
from nlpfilter.native.front.translation import Translation

pytestmark = needs_compiler
CPU = Path("/proc/cpuinfo")
WIDEST = "-mavx2" if CPU.exists() and " avx2 " in CPU.read_text() else "-DLANES=2"
GUARD = 4096


@pytest.fixture(autouse=True)
def _printed_as_c(monkeypatch, tmp_path):
    """Each program is built with one lane and with the most, and the two must agree."""
    numbers = itertools.count()

    def compiled(closed):
        translation = Translation(closed, alone=True)
        module, kinds = Module(translation.main, translation.results), translation.results
        count = sum(bool(kind.bytes) for kind in (*translation.arguments, *kinds))
        addresses = "".join(f", a[{at}]" for at in range(count))
        entry = f"void entry(void *work, void **a) {{ run(work{addresses}); }}\n"
        libraries = []
        for flag in "-DLANES=1", WIDEST:
            source = tmp_path / f"program{next(numbers)}.c"
            source.write_text(f"#include <math.h>\n#include <string.h>\n{module.text}\n{entry}")
            libraries.append(ctypes.CDLL(str(shared_library(source, flag))))

        def call(library, arguments):
            results = [np.empty(*kind) for kind in kinds]
            arrays = [a for a in (*(np.array(a, order="C") for a in arguments), *results) if a.size]
            work = np.full(module.bytes + GUARD, 0xFF, np.uint8)
            pointers = (ctypes.c_void_p * count)(*(array.ctypes.data for array in arrays))
            library.entry(ctypes.c_void_p(work.ctypes.data), pointers)
            assert (work[-GUARD:] == 0xFF).all()
            return results

        def program(arguments):
            plain, wide = (call(library, arguments) for library in libraries)
            cases.assert_alike(plain, wide, rtol=1e-7, atol=1e-7)
            return wide

        return program

    monkeypatch.setattr(cases, "compiled", compiled)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 16))]
)
def test_a_random_program_computes_what_jax_does(seed):
    cases.test_a_random_program_computes_what_jax_does(seed)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_of_reals_agree_at_the_edges(dtype):
    cases.test_functions_of_reals_agree_at_the_edges_alone_and_in_vectors(dtype)


@pytest.mark.parametrize("dtype", [np.int64, np.uint32, np.int8])
def test_integers_wrap_shift_and_divide_by_zero_as_in_xla(dtype):
    cases.test_integers_wrap_shift_and_divide_by_zero_as_in_xla(dtype)


@pytest.mark.parametrize("name", ["log", "exp"])
def test_a_series_is_right_to_the_last_places(name):
    cases.test_a_series_is_right_to_the_last_places(name)


@pytest.mark.parametrize("length", [3, 13])
def test_a_nan_anywhere_reaches_every_reduction(length):
    cases.test_a_nan_anywhere_reaches_every_reduction(length)


@pytest.mark.parametrize("name", ["indexing", "products", "sorting", "solve"])
def test_a_model_and_its_derivatives_agree(name):
    cases.test_a_model_and_its_derivatives_agree(cases.MODELS[name])


def test_an_update_in_place_leaves_other_owners_their_values():
    cases.test_an_update_in_place_leaves_other_owners_their_values()


def test_the_pool_has_room_for_the_starts_of_larger_buffers():
    def function(x):
        step = lambda _, kept: (jnp.sin(x + kept[0].sum())[:9], *kept[:-1])
        return lax.fori_loop(0, 9, step, (jnp.zeros(9),) * 6)

    cases.assert_as_in_jax(function, np.linspace(0, 1, 900))


def test_what_lapack_would_do_has_a_stand_in():
    def function(small, large):
        values, vectors = jnp.linalg.eigh(small)
        others = jnp.linalg.cholesky(large), jnp.linalg.solve(large, large[0] + 1)
        return (
            values,
            vectors * values @ vectors.T,
            jnp.linalg.eigvalsh(small[:2, :2] * 0 + 1),
            others,
        )

    large = cases.RANDOM.normal(size=(101, 101))
    cases.assert_as_in_jax(function, cases.MATRIX[:9, :9], large @ large.T + np.eye(101))
