"""Fronts of known shape, built without the solver."""

from dataclasses import replace

import numpy as np

from tests.common import make_front


def ball(points, m, hollow=False, names=None, maximized=(), sizes=1.0):
    """Part of a sphere, whose normals are its own directions. x is the direction."""
    angles = np.linspace(0, np.pi / 2, points)
    u = np.abs(np.random.default_rng(m).normal(size=(points, m)))
    u = np.column_stack([np.cos(angles), np.sin(angles)]) if m == 2 else u
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    signs, weights = np.where(np.isin(range(m), maximized), -1, 1), u / sizes
    f = (u if hollow else 1 - u) * sizes * signs
    front = make_front(f, names=names or list("abcdefghijklmnopqrstuvwxyz"[:m]), x=u)
    weights /= weights.sum(axis=1, keepdims=True)
    return replace(front, weights=weights, _maximized=maximized, _piece=np.zeros(points, np.int32))


def in_pieces(front, piece):
    return replace(front, _piece=np.asarray(piece, np.int32))


def with_gap():
    """Rows 0 to 9, and rows 10 to 19."""
    return in_pieces(ball(31, 2)[np.r_[:10, 21:31]], np.arange(20) // 10)


def failing(front, rows, f=None):
    status, values = np.array(front.status), np.array(front.f)
    status[rows], values[rows] = 2, values[rows] if f is None else f
    return replace(front, status=status, f=values)
