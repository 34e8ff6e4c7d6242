"""Saving and loading."""

import dataclasses
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from tests.common import close, make_front

VERSION_1 = Path(__file__).parent / "data" / "front-version-1.npz"
F = [[1, np.pi], [np.nan, 1e-310]]

_trees = st.recursive(
    st.sampled_from([(), (3,), (2, 2), (0,)]).map(lambda shape: np.full((2, *shape), 1 / 3)),
    lambda inner: (
        st.lists(inner | st.none(), max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.text(max_size=4), inner, max_size=3)
        | st.dictionaries(st.integers(), inner, max_size=3)
    ),
    max_leaves=6,
)


def _assert_same(loaded, front):
    assert jax.tree.structure(loaded) == jax.tree.structure(front)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(front), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


@given(tree=_trees, names=st.lists(st.text(), min_size=2, max_size=2))
def test_a_round_trip_is_exact(tree, names, tmp_path_factory):
    front = make_front(F, failed=[1], names=names, x=[np.ones(2), tree])
    front.save(path := tmp_path_factory.mktemp("fronts") / "front")
    _assert_same(jp.load(path), front)


def test_float64_survives_loading_without_x64(tmp_path):
    make_front(F).save(tmp_path / "front.npz")
    with jax.enable_x64(False):
        assert jp.load(tmp_path / "front.npz")[0].f[1] == np.pi


class Beam(NamedTuple):
    width: float
    depths: np.ndarray


def test_other_classes_come_back_through_like(tmp_path):
    front = make_front(F, x=Beam(np.ones(2), np.eye(2)))
    front.save(path := tmp_path / "front.npz")
    _assert_same(jp.load(path, like=Beam(0.0, np.zeros(2))), front)
    with pytest.warns(UserWarning, match="Beam.*like=x0"):
        close(jp.load(path).x["depths"], np.eye(2))
    with pytest.raises(ValueError, match="like holds"):
        jp.load(path, like=Beam(0.0, np.zeros(3)))


def test_a_version_1_file_opens_whole():
    """Distances to 0 and to 1 in every variable, with x.v ≥ 0.25, Σ x.v ≤ 9 and x.s = (0.5,)."""
    front = jp.load(VERSION_1)
    v = np.array([1, 0.75, 0.5, 0.25, 0.25])
    assert front.names == ("coût", "$risk")
    assert front.converged.all()
    close(front.weights[:, 0], [0, 0.25, 0.5, 0.75, 1])
    close(front.x["v"], np.column_stack([v, v]))
    assert type(front.x["s"]) is tuple
    close(front.f, 2 * np.column_stack([v, 1 - v]) ** 2 + 0.25)
    close(front.multipliers.lower["v"][:, 0], [0, 0, 0, 0, 0.5])
    close(front.multipliers.eq[:, 0], [1, 0.5, 0, -0.5, -1])
    assert front.multipliers.ineq.shape == (5, 1)
    assert front.stats.gradients >= 5


def _rewritten(path, **changes):
    with np.load(VERSION_1, allow_pickle=False) as archive:
        entries = dict(archive) | changes
    np.savez(path, **{name: value for name, value in entries.items() if value is not None})


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_text("f1,f2\n1,2\n"), "not an .npz"),
        (lambda path: np.savez(path, f=np.eye(2)), "not a front"),
        (lambda path: _rewritten(path, version=2), "newer"),
        (lambda path: _rewritten(path, x_1=None), "'x_1' is missing"),
        (lambda path: _rewritten(path, f=np.eye(3)), "damaged: 'f'"),
        (lambda path: _rewritten(path, f=np.array([{}])), "damaged"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(write, cause, tmp_path):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=rf"bad\.npz.*{cause}"):
        jp.load(tmp_path / "bad.npz")


@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_changed_byte_never_changes_the_front(place, flip, tmp_path_factory):
    data = bytearray(VERSION_1.read_bytes())
    data[int(place * len(data))] ^= flip
    (path := tmp_path_factory.mktemp("fronts") / "front.npz").write_bytes(data)
    try:
        loaded = jp.load(path)
    except ValueError as error:
        assert "front.npz" in str(error)
    else:
        _assert_same(loaded, jp.load(VERSION_1))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    front = make_front(F)
    front.save(path := tmp_path / "front.npz")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*front\.npz"):
        dataclasses.replace(front, f=2 * front.f).save(path)
    assert list(tmp_path.iterdir()) == [path]
    _assert_same(jp.load(path), front)
