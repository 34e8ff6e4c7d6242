"""Saving and loading."""

import dataclasses
import io
import json
import os
import tracemalloc
import zipfile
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
VERSION_2 = VERSION_1.with_name("front-version-2.npz")
VERSION_3 = VERSION_1.with_name("front-version-3.npz")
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


def test_a_version_2_file_opens_whole(tmp_path):
    """The greatest -‖v - (2, -1)‖² with ‖v‖₁ at most 0.5, 1.5 and 2.5, and v ≤ 1.5."""
    front, v = jp.load(VERSION_2), np.array([[0.5, 0], [1.25, -0.25], [1.5, -1]])
    close(front.x["v"], v)
    close(front.f, np.column_stack([-np.sum((v - [2, -1]) ** 2, axis=1), [0.5, 1.5, 2.5]]))
    close(front.weights[:, 0], [1 / 4, 1 / 2.5, 1])
    close(front.multipliers.upper["v"][:, 0], [0, 0, 1])
    close(front._slopes[0], [1, -2 / 3])
    assert front.best("fit").f[1] == front.f[2, 1]
    for old in (front, jp.load(VERSION_1)):
        old.save(tmp_path / "again.npz")
        _assert_same(jp.load(tmp_path / "again.npz"), old)


def test_a_version_3_file_opens_whole(tmp_path):
    """The greatest -(x - 2)² against x², with x ≤ 1.5 as "roof", at weights 1/4, 1/2 and 1."""
    front, x = jp.load(VERSION_3), np.array([0.5, 1, 1.5])
    close(front.x, x)
    close(front.f, np.column_stack([-((x - 2) ** 2), x**2]))
    assert list(front.constraints) == ["roof", "côtés"] and list(front.metrics) == ["twice", "big"]
    close(front.constraints["côtés"], np.column_stack([x - 9, -x - 9]))
    assert front.metrics["big"].tolist() == [False, False, True]
    assert front[2].active == pytest.approx({"roof": 1})
    close(front.near({"size": 0.625}).metrics["twice"], 1.5)
    front.save(tmp_path / "again.npz")
    _assert_same(jp.load(tmp_path / "again.npz"), front)


def test_an_older_file_gives_what_it_held_and_says_what_it_never_did():
    old = jp.load(VERSION_1)
    with pytest.raises(ValueError, match="saved before files held the constraints' values"):
        old.to_dataframe(constraints=True)
    assert old.metrics == jp.load(VERSION_2).constraints == {}
    assert old[4].active == pytest.approx({"eq[0]": -1, "lower:v[0]": 0.5, "lower:v[1]": 0.5})
    close(old.near({"coût": 1.0}).x["v"], [0.6, 0.6])
    assert len(old[:3].merge(old[2:])) == 4 and 0 < old.gap() < 0.1


@pytest.mark.parametrize(("name", "call"), [("front.csv", "to_csv"), ("front.HTML", "explore")])
def test_a_name_that_promises_another_format_draws_a_warning(name, call, tmp_path):
    with pytest.warns(UserWarning, match=call):
        make_front(F).save(tmp_path / name)
    _assert_same(jp.load(tmp_path / name), make_front(F))


def _with_header(path, **changes):
    with np.load(VERSION_3) as archive:
        header = json.loads(archive["header"].item()) | changes
    _rewritten(path, VERSION_3, header=json.dumps(header))


def _with_senses(path, maximize):
    with np.load(VERSION_2) as archive:
        header = json.loads(archive["header"].item()) | {"maximize": maximize}
    _rewritten(path, VERSION_2, header=json.dumps(header))


def _rewritten(path, source=VERSION_1, **changes):
    with np.load(source, allow_pickle=False) as archive:
        entries = dict(archive) | changes
    np.savez(path, **{name: value for name, value in entries.items() if value is not None})


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_text("f1,f2\n1,2\n"), "not an .npz"),
        (lambda path: np.savez(path, f=np.eye(2)), "not a front"),
        (lambda path: _rewritten(path, version=4), "newer"),
        (lambda path: _rewritten(path, version=2), "damaged"),
        (lambda path: _with_senses(path, [2]), "'maximize' does not list"),
        (lambda path: _with_senses(path, "fit"), "'maximize' does not list"),
        (lambda path: _rewritten(path, VERSION_2, slopes=np.eye(2)), "damaged: 'slopes'"),
        (lambda path: _with_header(path, ineq=[["roof", None]]), "names in 'ineq' do not fit"),
        (lambda path: _with_header(path, metrics=[1, 2]), "metrics' names are not text"),
        (lambda path: _rewritten(path, VERSION_3, values=np.eye(3)[:, :2]), "damaged: 'values'"),
        (lambda path: _rewritten(path, VERSION_3, metric_1=None), "'metric_1' is missing"),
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


METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
HUGE = 20_000_000


def _npy(shape, descr="<f8", size=HUGE):
    """A header, and `size` bytes whatever it says."""
    stream = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(size)


def _repacked(path, method, directory=None, **changes):
    """`directory` gives false sizes or checksums for the changed entries."""
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w", method) as new:
        changes = {f"{name}.npy": data for name, data in changes.items()}
        for name, data in ({name: old.read(name) for name in old.namelist()} | changes).items():
            new.writestr(name, data)
        for name in changes:
            for field, value in (directory or {}).items():
                setattr(new.getinfo(name), field, value)
    return path


@pytest.fixture
def peak():
    """Calls a function, and gives the most memory that it held."""

    def measure(function):
        jp.load(VERSION_1)
        tracemalloc.start()
        function()
        return tracemalloc.get_traced_memory()[1]

    yield measure
    tracemalloc.stop()


@pytest.mark.parametrize("method", METHODS)
def test_a_recompressed_file_opens_whole(method, tmp_path):
    _assert_same(jp.load(_repacked(tmp_path / "front.npz", method)), jp.load(VERSION_1))
    front = make_front(F, x=np.zeros((2, HUGE // 16)))  # It packs as tightly as anything can.
    front.save(tmp_path / "plain.npz")
    with (
        zipfile.ZipFile(tmp_path / "plain.npz") as old,
        zipfile.ZipFile(tmp_path / "tight.npz", "w", method, compresslevel=9) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name))
    _assert_same(jp.load(tmp_path / "tight.npz"), front)


@pytest.mark.parametrize("name", ["extra", "x_9", "lower_9"])
def test_an_extra_entry_is_never_read(name, tmp_path, peak):
    extra = {name: _npy((HUGE // 8,))}
    path = _repacked(tmp_path / "front.npz", zipfile.ZIP_DEFLATED, {"CRC": 1}, **extra)
    assert peak(lambda: _assert_same(jp.load(path), jp.load(VERSION_1))) < HUGE / 10


def _refused(path, cause):
    with pytest.raises(ValueError, match=cause):
        jp.load(path)


@pytest.mark.parametrize(
    ("name", "shape", "descr", "cause"),
    [
        ("format", (), f"<U{HUGE // 4}", "not a front"),
        ("version", (HUGE // 8,), "<i8", "version"),
        ("header", (), f"<U{HUGE // 4}", "too long"),
        ("status", (HUGE // 4,), "<i4", "damaged: 'f'"),
        ("f", (HUGE // 16, 2), "<f8", "damaged: 'f'"),
        ("f", (5, 2), "<f8", "'f' does not hold"),
        ("eq", (5, 10**12), "<f8", "'eq' does not hold"),
        ("x_0", (5, HUGE // 40), "<f8", "damaged: 'lower_0'"),
    ],
)
def test_sizes_are_checked_before_unpacking(name, shape, descr, cause, tmp_path, peak):
    path = _repacked(tmp_path / "bad.npz", zipfile.ZIP_DEFLATED, **{name: _npy(shape, descr)})
    assert peak(lambda: _refused(path, cause)) < HUGE / 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("columns", "size"), [(1, HUGE), (HUGE, 10**5)])
def test_a_false_directory_is_not_believed(method, columns, size, tmp_path, peak):
    claim = {"file_size": len(_npy((5, columns), size=0)) + 40 * columns}
    path = _repacked(tmp_path / "bad.npz", method, claim, eq=_npy((5, columns), size=size))
    assert peak(lambda: _refused(path, "damaged")) < HUGE / 2  # LZMA's window takes 8 MB.


def test_the_directory_must_fit_the_file(tmp_path):
    claim = {"compress_size": HUGE}
    path = _repacked(tmp_path / "bad.npz", zipfile.ZIP_STORED, claim, eq=_npy((5, 1), size=40))
    _refused(path, "directory")


@pytest.mark.parametrize(("record", "back"), [(b"x_1.npy", 13), (b"lower_0.npy", 17)])
def test_a_damaged_directory_never_hides_the_bounds(record, back, tmp_path):
    data = bytearray(VERSION_1.read_bytes())
    data[data.rindex(record) - back] = 255  # The length of that record's comment, or name.
    (tmp_path / "bad.npz").write_bytes(data)
    _refused(tmp_path / "bad.npz", "directory")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("name", ["pipe", "link"])
def test_save_never_replaces_a_pipe(name, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(OSError, match=f"regular file.*{name}"):
        make_front(F).save(tmp_path / name)
    assert (tmp_path / name).is_fifo()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "pipe"]
