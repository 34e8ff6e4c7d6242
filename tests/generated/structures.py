"""A structure is all that decides what compiles: atoms, shapes and options, but no numbers."""

from dataclasses import dataclass, field

import numpy as np

from tests.generated.atoms import ATOMS, RARE

CHAIN_LENGTH = 120  # The fewest variables for which "auto" looks for a band.

# The share of each choice. `draw_structure` can fix any of them.
CHOICES = {
    "mode": {"weights": 0.42, "targets": 0.36, "points": 0.22},
    "backend": {"dense": 0.72, "cg": 0.2, "sparse": 0.08},
    "dtype": {"float64": 0.72, "float32": 0.28},
    "objectives": {2: 0.8, 3: 0.2},
    "family": {"smooth": 0.25, "kinks": 0.5, "poles": 0.25},
    "bounds": {"none": 0.45, "box": 0.3, "lower": 0.1, "mixed": 0.15},
    "inequalities": {0: 0.5, 1: 0.4, 2: 0.1},
    "equalities": {0: 0.7, 1: 0.22, 2: 0.08},
    "repeated": {False: 0.7, True: 0.3},
    "maximize": {False: 0.7, True: 0.3},
    "warm": {False: 0.87, True: 0.13},
    "within": {False: 0.65, True: 0.35},
    "log": {False: 0.7, True: 0.3},
    "search": {False: 0.5, True: 0.5},
    "one_function": {False: 0.7, True: 0.3},
    "impossible": {False: 0.65, True: 0.35},
    "rare": {False: 0.65, True: 0.35},  # Whether its kinks are the rare ones.
}
_KINDS = {
    "smooth": {"smooth": 0.8, "linear": 0.2},
    "kinks": {"kink": 0.6, "smooth": 0.3, "linear": 0.1},
    "poles": {"pole": 0.35, "kink": 0.2, "smooth": 0.25, "linear": 0.2},
}


@dataclass(frozen=True)
class Term:
    """An atom of an affine function of the variables z, which `reads` them in one of four ways.

    "matrix": A @ z. "each": a * z. "half": a * z[: n // 2], which is flat in the rest.
    "neighbours": a * z[:-1] + b * z[1:].
    """

    name: str
    reads: str

    @property
    def atom(self):
        return ATOMS[self.name]

    def __str__(self):
        return f"{self.name}({self.reads})"


@dataclass(frozen=True)
class Structure:
    recipe: str = field(compare=False)  # The call that draws it again.
    seed: int = field(compare=False)
    n: int
    objectives: tuple[tuple[Term, ...], ...]  # Each is a sum of terms.
    inequalities: tuple[Term, ...]
    equalities: int  # How many independent ones.
    repeated: bool  # Whether redundant copies of constraints are added.
    bounds: str
    mode: str
    backend: str
    dtype: str
    maximize: tuple[int, ...]
    chosen: int  # The objective that `targets` leaves free, or that `within` limits.
    within: bool
    log: tuple[int, ...]
    search: bool  # Whether `points` looks for other branches.
    warm: bool  # Whether x0 is an earlier front.
    one_function: bool  # Whether one function returns all the objectives.
    impossible: bool  # Whether some requests cannot be met. A failure compiles a second program.

    @property
    def m(self):
        return len(self.objectives)

    @property
    def signs(self):
        return np.array([-1.0 if i in self.maximize else 1.0 for i in range(self.m)])

    @property
    def has_pole(self):
        terms = sum(self.objectives, self.inequalities)
        return any(term.atom.kind == "pole" for term in terms)

    def __str__(self):
        flags = ["maximize", "within", "log", "search", "warm", "repeated"]
        words = [self.mode, self.backend, self.dtype, f"n={self.n}", f"bounds={self.bounds}"]
        words += [f"eq={self.equalities}"] * bool(self.equalities)
        words += [flag for flag in flags if getattr(self, flag)]
        objectives = " | ".join(" + ".join(map(str, terms)) for terms in self.objectives)
        limits = "".join(f"; {term} <= c" for term in self.inequalities)
        return f"{' '.join(words)}: {objectives}{limits}"


def draw_structure(seed, **fixed):
    """The structure of `seed`, but for any of the `CHOICES` that are `fixed`."""
    if unknown := fixed.keys() - CHOICES.keys():
        raise TypeError(f"{sorted(unknown)} are not among {list(CHOICES)}.")
    rng = np.random.default_rng(seed)
    apart = {"rare": np.random.default_rng([seed, 1])}  # So that fixing it changes nothing else.
    choice = {name: pick(apart.get(name, rng), shares) for name, shares in CHOICES.items()} | fixed
    is_chain, has_points = choice["backend"] == "sparse", choice["mode"] == "points"
    n, m = CHAIN_LENGTH if is_chain else int(rng.integers(2, 7)), choice["objectives"]

    counts = [pick(rng, {1: 0.65, 2: 0.35}) for _ in range(m)]
    terms = _draw_terms(rng, sum(counts) + choice["inequalities"], choice, n)
    objectives = [tuple(terms.pop() for _ in range(count)) for count in counts]
    if rng.random() < (0.7 if is_chain else 0.3):  # A unique minimiser lets x be checked too.
        objectives[0] = (Term("squares", "each"), *objectives[0][1:])

    every = sum(objectives, tuple(terms))
    needs_box = any(_needs_box(term, has_points) for term in every)
    maximize = (int(rng.integers(m)),) if choice["maximize"] else ()
    # A maximised objective is the negative of a convex one, so it need not stay positive.
    logged = [i for i in range(m) if i not in maximize][: rng.integers(1, m + 1)]
    arguments = [str(seed), *(f"{name}={value!r}" for name, value in fixed.items())]
    return Structure(
        recipe=f"draw_structure({', '.join(arguments)})",
        seed=seed,
        n=n,
        objectives=tuple(objectives),
        inequalities=tuple(terms),
        equalities=min(choice["equalities"], n - 1),
        repeated=choice["repeated"] and bool(terms or choice["equalities"]),
        bounds="box" if needs_box else choice["bounds"],
        mode=choice["mode"],
        backend=choice["backend"],
        dtype=choice["dtype"],
        maximize=maximize,
        chosen=0 if choice["mode"] == "weights" else int(rng.integers(m)),
        within=has_points and choice["within"],
        log=tuple(logged) if has_points and choice["log"] else (),
        search=has_points and choice["search"],
        warm=choice["warm"],
        one_function=choice["one_function"],
        impossible=choice["impossible"] and not has_points,
    )


def pick(rng, shares):
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def _draw_terms(rng, count, choice, n):
    """The inequalities' come first."""
    shares = _KINDS[choice["family"]]
    kinds = [pick(rng, shares) for _ in range(count)]
    kinds[rng.integers(count)] = next(iter(shares))  # The family's own is always there.
    return [_draw_term(rng, kind, n, choice, i) for i, kind in enumerate(kinds)]


def _draw_term(rng, kind, n, choice, place):
    is_chain, is_rare = choice["backend"] == "sparse", choice["rare"] and kind == "kink"
    names = [
        name
        for name, atom in ATOMS.items()
        if atom.kind == kind
        and (name in RARE) == is_rare
        and (atom.entrywise or not is_chain)
        and (place < choice["inequalities"] or not atom.only_limits)
    ]
    name = names[rng.integers(len(names))]
    if kind == "pole":
        reads = {"each": 0.8, "half": 0.2}
    elif is_chain:
        reads = {"each": 0.4, "neighbours": 0.55, "half": 0.05}
    elif ATOMS[name].all_rows:
        reads = {"matrix": 1.0}
    else:
        reads = {"matrix": 0.55, "each": 0.25, "half": 0.1, "neighbours": 0.1}
    return Term(name, pick(rng, reads))


def _needs_box(term, has_points):
    """CVXPY cannot tell a minimum from a tail that only flattens, so no problem has such a tail.

    It does recognise a linear fall, which is left in wherever a status can report it.
    """
    if term.atom.kind == "linear":
        return has_points
    # A matrix before an endless atom is drawn so that some entry of r rises along every ray.
    return term.atom.kind == "pole" or (term.atom.endless and term.reads != "matrix")
