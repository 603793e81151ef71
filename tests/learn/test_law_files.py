"""A law as JSON, as C and as a picture."""

import ctypes
import gzip
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from c_builds import needs_compiler, shared_library
from matplotlib.figure import Figure
from plants import cubic, hinge_law, kernel_law, starts, thesis_mpc

from nlpfilter import learn, plot

FORMAT_1 = Path(__file__).parents[1] / "data" / "law_format_1.json"


@pytest.mark.parametrize(("make", "given"), [(hinge_law, {}), (kernel_law, {"kernel": cubic})])
def test_a_loaded_law_gives_the_same_inputs(make, given, tmp_path):
    law = make()
    law.save(tmp_path / "new" / "law.json")
    x = starts(law, 100)
    assert np.array_equal(learn.load_law(str(tmp_path / "new" / "law.json"), **given)(x), law(x))


def test_the_users_function_must_be_the_same(tmp_path):
    basis = lambda x: jnp.concatenate([x**2, x, x**3])
    learn.fit_law(thesis_mpc(), basis=basis, samples=200).save(path := tmp_path / "law.json")
    assert learn.load_law(path, basis=basis)([4, 1]) == -1
    with pytest.raises(TypeError, match="basis="):
        learn.load_law(path)
    for other in jnp.sin, lambda x: 1.001 * basis(x):
        with pytest.raises(ValueError, match="another basis"):
            learn.load_law(path, basis=other)


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_format_1_opens_however_it_was_saved(saved, tmp_path):
    (path := tmp_path / "law.json").write_bytes(saved(FORMAT_1.read_text()))
    x = [[4, 1], [-4.5, 2], [1, -1]]
    assert np.allclose(learn.load_law(path)(x), thesis_mpc().optimal(x), atol=0.05)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda r: r.update(weights=[[0]] * len(r["weights"])), "not certified"),
        (lambda r: r["mpc"].update(u_max=[0.5], u_min=[-0.5]), "not certified"),
        (lambda r: r.update(planes=[[1e3, 0, 0]]), "Lyapunov function does not fall"),
        (lambda r: r.update(format=2), "has format 2"),
        (lambda r: r.update(kind="other"), "holds no law"),
        (lambda r: r.pop("planes"), "there is no 'planes'"),
        (lambda r: r.update(planes=[]), "number of planes"),
        (lambda r: r.update(region=r["region"][:2]), "unbounded"),
        (lambda r: r["weights"].pop(), "rows of weights"),
        (lambda r: r.update(weights="many"), "real numbers"),
        (lambda r: r.update(mpc=[]), "damaged"),
    ],
)
def test_an_edited_file_is_never_trusted(edit, cause, tmp_path):
    edit(record := json.loads(FORMAT_1.read_text()))
    (path := tmp_path / "law.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=cause):
        learn.load_law(path)


@needs_compiler
@pytest.mark.parametrize("make", [hinge_law, kernel_law])
def test_the_c_gives_pythons_outputs(make, tmp_path):
    law = make()
    _, source = law.export_c(tmp_path, name="cart")
    library = ctypes.CDLL(str(shared_library(source, "-O2")))
    x = np.vstack([np.random.default_rng(0).uniform(-6, 6, (1000, 2)), [np.nan, 0]])
    inputs, covered = np.zeros((len(x), 1)), []
    for state, u in zip(x, inputs, strict=True):
        library.cart_input(state.ctypes, u.ctypes)
        covered.append(library.cart_covers(state.ctypes))
    assert np.allclose(inputs, law(x), rtol=0, atol=1e-11, equal_nan=True)
    assert np.array_equal(covered, law.covers(x)) and 0.2 < np.mean(covered) < 0.8


def test_an_export_replaces_no_file_of_the_user(tmp_path):
    (tmp_path / "law.c").write_text("mine")
    with pytest.raises(FileExistsError):
        hinge_law().export_c(tmp_path)
    with pytest.raises(ValueError, match="name"):
        hinge_law().export_c(tmp_path, name="my law")


def test_the_plots_show_the_error_and_the_open_cells():
    law, new_axes = hinge_law(), lambda: Figure().add_subplot()
    errors = plot.control_law(law, new_axes(), pair=(1, 0)).collections[0].get_array()
    assert 1e-3 < abs(errors).max() < 0.1
    with pytest.raises(learn.NotCertified) as caught:
        law.with_weights(0 * law.weights)
    proven, still_open = plot.law_cells(caught.value, new_axes()).collections
    assert len(proven.get_paths()) == len(caught.value.proven.centres)
    drawn, corners = still_open.get_paths()[0].vertices[:4], caught.value.cells.corners[0]
    assert np.allclose(np.sort(drawn, 0), np.sort(corners, 0))
    with pytest.raises(ValueError, match="pair"):
        plot.law_cells(law, new_axes(), pair=(0, 2))
