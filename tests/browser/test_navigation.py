"""Sliders and clamps, against `near`, whose linear programmes HiGHS solves."""

import json
import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpareto as jp
from jaxpareto._result.explorer import content, page
from tests.common import close, make_front
from tests.shapes import ball, in_pieces, with_gap

SIZES = np.array([1e-3, 1.0, 5e4])
GRID = jp.simplex_grid(3, 5, boundary=True)
FRONTS = {
    "curve": lambda: ball(25, 2, maximized=(1,), sizes=SIZES[1:]),
    "hollow curve": lambda: ball(25, 2, hollow=True),
    "gap": with_gap,
    "surface": lambda: ball(80, 3, maximized=(0,), sizes=SIZES),
    "hollow surface": lambda: ball(80, 3, hollow=True),
    "six": lambda: ball(150, 6),
    "ten": lambda: ball(400, 10),
    "lone points": lambda: in_pieces(ball(40, 4), range(40)),
    # Flat, with every point twice: each linear programme is degenerate.
    "plane": lambda: make_front(np.vstack([GRID, GRID])),
}


def _shares(front, f):
    signed = np.asarray(front.f) * front._signs
    return (f * front._signs - signed.min(axis=0)) / np.ptp(signed, axis=0)


@pytest.mark.parametrize("shape", FRONTS)
def test_the_script_solves_the_problem_of_near(browser, shape):
    front, random = FRONTS[shape](), np.random.default_rng(0)
    f, m = np.asarray(front.f), len(front.names)
    wishes = []
    for _ in range(25):
        levels = f.min(axis=0) + np.ptp(f, axis=0) * random.uniform(-0.1, 1.1, m)
        named = random.permutation(m)[: random.integers(1, m + 1)]
        wishes.append({front.names[i]: levels[i] for i in named})
    program = f"""([content, wishes]) => {{
        {page.script("navigation")}
        const front = new $front.Front(content);
        return wishes.map((wish) => {{
            const levels = front.objectives.map(({{name}}, index) =>
                name in wish ? front.share(index, wish[name]) : Infinity);
            const design = levels.includes(Infinity)
                ? $near.near(front, levels, levels.map((each) => each < Infinity ? Infinity : 0))
                : $near.near(front, levels.map(() => Infinity), levels);
            return front.objectives.map(({{values}}) => $front.mixed(values, design));
        }});
    }}"""
    tab = browser.new_page()
    found = tab.evaluate(program, [json.loads(json.dumps(content.content(front))), wishes])
    tab.close()
    expected = [front.near(wish).f for wish in wishes]
    close(_shares(front, np.array(found)), _shares(front, np.array(expected)), 1e-5)


def _agrees_with_near(reader, front):
    point = eval(reader.text("#code"), {"front": front})
    close(_shares(front, reader.design()), _shares(front, point.f), 1e-5)
    levels = dict(zip(front.names, reader.design(), strict=True))
    close(_shares(front, reader.design()), _shares(front, front.near(levels).f), 1e-5)


@pytest.mark.parametrize("shape", ["curve", "hollow curve"])
def test_a_slider_on_a_curve_is_near_of_its_level(show, shape):
    reader = show(front := FRONTS[shape]())
    close(reader.design(), front.knee().f)
    assert reader.text("#source").startswith("Computed")
    for index, share in [(0, 0.13), (1, 0.37), (0, 0.81)]:
        name, values = front.names[index], front.f[:, index]
        reader.slide(name, share)
        level = reader.design()[index]
        assert (level - values.min()) / np.ptp(values) == pytest.approx(share, abs=0.01)
        close(reader.design(), front.near({name: level}).f)
        assert reader.text("#source").startswith("Interpolated")
    reader.press("Pin")
    close(np.array(reader.download("#pins")[1][3:5], float), front.near({name: level}).x)


@pytest.mark.parametrize("shape", ["surface", "hollow surface", "six"])
def test_every_design_on_a_surface_is_one_that_near_gives(show, shape):
    reader = show(front := FRONTS[shape]())
    for name, share in [("b", 0.2), ("c", 0.6), ("a", 0.4), ("b", 0.95)]:
        reader.slide(name, share)
        _agrees_with_near(reader, front)


def test_the_others_give_up_equal_shares_and_the_design_never_jumps(show):
    reader = show(front := ball(200, 3, sizes=SIZES))
    before = _shares(front, reader.design())
    reader.slide("a", before[0] - 0.15)
    change = _shares(front, reader.design()) - before
    assert change[0] == pytest.approx(-0.15, abs=0.01)
    assert change[1] == pytest.approx(change[2]) and change[1] > 0.05
    verdicts = [text.split()[1] for text in reader.page.locator(".delta").all_inner_texts()]
    assert verdicts == ["better", "worse", "worse"]
    before += change
    reader.keys(reader.page.locator(".thumb").nth(1), "ArrowLeft")
    assert 0.009 < np.abs(_shares(front, reader.design()) - before).max() < 0.03


@pytest.mark.parametrize("shape", ["surface", "six", "lone points"])
def test_a_slider_reaches_both_its_ends(show, shape):
    reader = show(front := FRONTS[shape]())
    for key, end in [("End", np.max), ("Home", np.min)]:
        reader.keys(reader.page.locator(".thumb").nth(1), key)
        close(reader.design()[1], end(front.f[:, 1]))


def test_a_clamp_holds_while_the_others_move(show):
    reader = show(front := ball(200, 3))
    reader.press("Clamp b")
    worst = reader.design()[1]
    assert reader.selected() == np.flatnonzero(front.f[:, 1] <= worst).tolist()
    reader.slide("a", 0.15)
    close(reader.design(), front.near({"a": reader.design()[0], "b": worst}).f, 1e-5)
    reader.keys(reader.page.locator(".thumb").first, "Home")
    close(reader.design(), front.near({"b": worst, "c": 1.0}).f, 1e-5)
    assert "clamps on the others" in reader.text(".note")
    reader.slide("b", 0.1, ".stop")  # The clamp pushes the design.
    assert _shares(front, reader.design())[1] == pytest.approx(0.1, abs=0.01)
    reader.press("Clamp a")
    held = reader.design()
    reader.enter("Limit on b", -1)  # No design meets that, so it stops at the other clamp.
    close(reader.design(), held, 1e-5)
    reader.press("Clamp a")
    reader.press("Clamp b")
    assert reader.text("#count") == "200 points, all selected"


def test_an_objective_that_never_changes_holds_no_slider_back(show):
    curve = ball(25, 2)
    front = make_front(np.column_stack([curve.f, np.full(25, 7.0)]))
    weights = np.column_stack([curve.weights, np.zeros(25)])
    reader = show(in_pieces(replace(front, weights=weights), np.zeros(25)))
    reader.enter("Value of a", 0.6)
    close(reader.design(), [*curve.near({"a": 0.6}).f, 7])


def test_no_design_lies_in_a_gap(show):
    reader = show(front := with_gap())
    last, first = np.asarray(front.f)[[9, 10]]
    assert reader.part("slider", "a").locator(".span").count() == 2
    reader.slide("a", (last[0] + first[0]) / 2)
    close(reader.design(), last)
    assert "No design on the front has that value" in reader.text(".note")
    reader.keys(thumb := reader.page.locator(".thumb").first, "ArrowRight")
    close(reader.design(), first)
    reader.keys(thumb, "ArrowLeft")
    close(reader.design(), last)


def test_what_is_no_number_moves_nothing(show):
    reader = show(front := ball(9, 2))
    for text in ("", "many", "Infinity"):
        reader.enter("Value of a", text)
        close(reader.design(), front.knee().f)


def test_the_panel_agrees_with_active_and_tradeoffs(show, tmp_path):
    objectives = {"mass": lambda x: x @ x, "gain": lambda x: -100 * jnp.sum((x - 2) ** 2)}
    limits = {
        "bounds": (None, jnp.array([0.5, 9.0, 9.0, 9.0])),
        "ineq": {"roof": lambda x: x[1:3] - jnp.array([9.0, 1.0])},
        "eq": {"tie": lambda x: x[3] - 0.25},
    }
    traced = jp.trace(objectives, np.zeros(4), points=15, maximize="gain", **limits)
    traced.save(tmp_path / "front.npz")
    front = jp.load(tmp_path / "front.npz")
    reader, seen = show(front), []
    for level in (0.3, 1.5, 3.7):
        reader.enter("Value of mass", level)
        point = front.near({"mass": level})
        shown = reader.text("#binding").replace("−", "-")
        shown = re.sub(r"(\S+) at its (\w+) bound", r"\2:\1", shown).split()
        active = dict(zip(shown[::2], map(float, shown[1::2]), strict=True))
        assert active == pytest.approx(point.active, rel=0.01)
        seen.append(set(active))
        words = re.fullmatch(
            r"Lowering mass by (\S+) lowers gain by (\S+)", reader.text("#tradeoffs")
        )
        assert float(words[2]) / float(words[1]) == pytest.approx(
            point.tradeoffs("gain")["mass"], 0.01
        )
    assert seen == [{"tie"}, {"tie", "upper:x[0]"}, {"tie", "upper:x[0]", "roof[1]"}]
