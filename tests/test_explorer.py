"""The explorer's file and object. tests/browser drives the page itself."""

import base64
import json
import os
import sys
from dataclasses import replace
from html.parser import HTMLParser

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpareto as jp
from jaxpareto._result.front import Multipliers
from tests.common import make_front
from tests.shapes import ball


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.setdefault(self.tags[-1][1].get("id") if self.tags else None, data)


def _page(front):
    ((tag, attributes),) = Parsed(front.explore()._repr_html_()).tags
    assert tag == "iframe"
    return Parsed(attributes["srcdoc"])


def _content(front):
    return json.loads(_page(front).texts["front"])


def _unpacked(packed):
    return np.frombuffer(base64.b64decode(packed["base64"]), packed["type"])


def _crowded(m, variables, dtype=float):
    """100 points with more of everything than the page takes, and limits that bind at random."""
    random, front = np.random.default_rng(0), ball(100, m, hollow=True)
    x, lower, upper = ({"thickness": random.normal(size=(100, variables))} for _ in range(3))
    lower, upper = jax.tree.map(lambda a: a.clip(0), (lower, upper))
    ineq = random.normal(size=(100, 300)).clip(0)
    front = replace(front, x=x, _values=-ineq, _labels=((), (("stress", 300),)))
    front = replace(front, multipliers=Multipliers(np.zeros((100, 0)), ineq, lower, upper))
    front = front.measure({"load": lambda x: x["thickness"][:20]})
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == float else a, front)


@pytest.mark.parametrize(
    ("m", "variables", "dtype"), [(2, 3, float), (3, 20_000, np.float32), (10, 500, float)]
)
def test_the_file_of_100_points_is_under_150_kb(m, variables, dtype, tmp_path):
    _crowded(m, variables, dtype).explore(tmp_path / "front.html")
    assert (tmp_path / "front.html").stat().st_size < 150_000


def test_of_many_variables_it_holds_those_that_change_most_and_holds_them_exactly():
    x = {"a": np.full((5, 300), 1e9), "b": np.random.default_rng(0).random((5, 20, 10))}
    x["a"][4] = np.nan  # Only a failed point differs here.
    x["b"][:, 10:] *= 1e-6
    *_, variables = _content(make_front(ball(5, 2).f, failed=[4], x=x))["groups"]
    names, columns = zip(*variables["columns"], strict=True)
    assert list(names) == [f"b[{i}, {j}]" for i in range(10) for j in range(10)]
    assert np.array_equal(
        np.column_stack([*map(_unpacked, columns)]), x["b"][:, :10].reshape(5, -1)
    )


def test_what_binds_is_the_largest_part_of_active():
    front = _crowded(2, 30)
    binding, active = _content(front)["binding"], front[7].active
    which = _unpacked(binding["which"]).reshape(100, -1)[7]
    multipliers = _unpacked(binding["multipliers"]).reshape(100, -1)[7]
    largest = sorted((name for name in active if "stress" in name), key=active.get)[:-9:-1]
    assert [binding["names"][index] for index in which] == [["", name] for name in largest]
    assert multipliers == pytest.approx([active[name] for name in largest])
    assert _unpacked(binding["counts"])[7] == len(active)


@pytest.mark.parametrize("version", [1, 2])
def test_a_front_from_an_old_file(version, pytestconfig):
    front = jp.load(pytestconfig.rootpath / f"tests/data/front-version-{version}.npz")
    assert [group["kind"] for group in _content(front)["groups"]] == ["objective", "variable"]


PIECES = st.sampled_from(["</script>", "</title>", "<!--", "<script>", '"', "&lt;", "\r", "\ud800"])


@given(st.lists(PIECES | st.text(), min_size=1).map("".join))
def test_no_name_changes_the_markup(name):
    page, plain = (_page(ball(3, 2, names=[each, f"{each}2"])) for each in (name, "a"))
    assert page.tags == plain.tags
    assert json.loads(page.texts["front"])["groups"][0]["columns"][0][0] == name


def test_the_page_names_no_other_file_and_forbids_them_all():
    tags = _page(ball(3, 2)).tags
    assert [a.get("src") or a["href"] for _, a in tags if {"src", "href"} & set(a)] == ["data:,"]
    (policy,) = (a["content"] for _, a in tags if a.get("http-equiv") == "Content-Security-Policy")
    assert policy.startswith("default-src 'none';")


def test_a_write_that_fails_keeps_the_old_file(tmp_path, monkeypatch):
    explorer = ball(3, 2).explore(path := tmp_path / "front")
    before = path.read_bytes()
    assert before.startswith(b"<!doctype html>")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        explorer.save(tmp_path / "nowhere" / "front.html")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ball(4, 2).explore(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((20_001, 2), r"at most 20,000 points.*front\[::2\]"),
        ((3, 21), "20 objectives"),
        ((0, 2), "no points"),
    ],
)
def test_sizes_past_the_limits_are_refused(shape, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        make_front(np.zeros(shape), names=map(str, range(shape[1]))).explore(tmp_path / "a.html")
    assert list(tmp_path.iterdir()) == []


def test_without_anywidget_it_still_shows_and_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    explorer = ball(3, 2).explore()
    assert set(explorer._repr_mimebundle_()[0]) == {"text/plain", "text/html"}
    with pytest.raises(ImportError, match="pip install anywidget"):
        _ = explorer.selected
