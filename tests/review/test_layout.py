"""Whatever the shape, classes do not overlap, and each link is drawn and passes behind none."""

import random
from itertools import combinations, pairwise

import pytest

from hackey_vault.review.layout import MOST_CLASSES, PAGE_WIDTH, draw

SIZE = (130, 30)


def tree(*widths):
    under, level = {"top": []}, ["top"]
    for width in widths:
        children = {f"{name}.{n}": [name] for name in level for n in range(width)}
        under, level = under | children, list(children)
    return under


def tangle(seed):
    pick, under = random.Random(seed), {}
    for number in range(pick.choice([5, 30, 120])):
        under[f"c{number}"] = pick.sample(list(under), min(number, pick.choice([0, 1, 1, 2, 3])))
    return under


TREES = {"one": tree(), "fan": tree(150), "firm": tree(6, 9), "deep": tree(3, 3, 3, 3)}
TREES |= {"chain": tree(*[1] * 60), "flat": {f"c{n}": [] for n in range(120)}}
SHAPES = TREES | {f"tangle {seed}": tangle(seed) for seed in range(12)}


def apart(a, b):
    return any(p[n] + p[n + 2] <= q[n] + 0.01 for p, q in ((a, b), (b, a)) for n in (0, 1))


def touches(box, point):
    return all(box[n] - 0.01 <= point[n] <= box[n] + box[n + 2] + 0.01 for n in (0, 1))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_drawing_is_true(shape):
    under = SHAPES[shape]
    drawing = draw(under, SIZE)
    boxes, along = drawing.classes, 0 if drawing.is_sideways else 1
    assert boxes.keys() == under.keys()
    assert all(apart(a, b) for a, b in combinations(boxes.values(), 2))
    for x, y, width, height in boxes.values():
        assert touches((0, 0, drawing.width - width, drawing.height - height), (x, y))
    drawn = [(link.parent, child) for link in drawing.links for child in link.children]
    assert sorted(drawn) == sorted((parent, name) for name in under for parent in under[name])
    for parent, children, points in drawing.links:
        assert touches(boxes[parent], points[0])
        ends = drawing.trays if len(children) > 1 else [boxes[children[0]]]
        (end,) = [box for box in ends if touches(box, points[-1])]
        assert {name for name in boxes if not apart(boxes[name], end)} == set(children)
        for a, b in pairwise(points):
            assert a[along] <= b[along]
            span = min(a[0], b[0]), min(a[1], b[1]), abs(a[0] - b[0]), abs(a[1] - b[1])
            assert all(apart(span, box) for box in boxes.values())


@pytest.mark.parametrize("shape", TREES)
def test_a_tree_fits_the_page_and_no_lines_cross(shape):
    drawing = draw(TREES[shape], SIZE)
    along, across = (0, 1) if drawing.is_sideways else (1, 0)
    assert drawing.width < 1.25 * PAGE_WIDTH
    for (*_, a), (*_, b) in combinations(drawing.links, 2):
        if a[-1][along] == b[-1][along]:
            assert (a[0][across] - b[0][across]) * (a[-1][across] - b[-1][across]) >= 0


def test_of_too_many_classes_the_top_is_drawn():
    under = {f"c{n}": [f"c{n - 1}", "c0"] if n > 1 else ["c0"] * n for n in range(2000)}
    drawing = draw(under, SIZE)
    assert drawing.classes.keys() == {f"c{n}" for n in range(MOST_CLASSES)}
    assert sum(len(link.points) for link in drawing.links) < 20_000
