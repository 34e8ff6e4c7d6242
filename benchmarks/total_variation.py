"""Denoising a 256 × 256 photograph with true total variation, beside scikit-image"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data, restoration, transform

import jaxpareto as jp
from benchmarks import measure
from benchmarks.measure import duration

_COST = 0.1
_MOST_ITERATIONS = 2**15  # About half a minute of Chambolle's method.


def _variation(x: Any) -> Any:
    down, across = jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])
    return jnp.sum(jnp.sqrt(down**2 + across**2))


def main() -> None:
    clean = transform.downscale_local_mean(data.camera() / 255, 2)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    objectives = [lambda x: jnp.sum((x - noisy) ** 2) / 2, _variation]

    def value(x: Any) -> float:
        x = np.asarray(x, float)
        return float(objectives[0](x) + _COST * _variation(x))

    def ours(bits: int, tol: float | None) -> jp.Front:
        with jax.enable_x64(bits == 64):
            return jp.trace(objectives, noisy, weights=[1, _COST], tol=tol, progress=False)

    runs = {"float64": (64, None), "float64, `tol=1e-3`": (64, 1e-3), "float32": (32, None)}
    found = {}
    for name, options in runs.items():
        first, front = measure.once(partial(ours, *options))
        if not front.converged.all():
            raise SystemExit(f"jaxpareto did not converge: {front}")
        found[name] = first, measure.once(partial(ours, *options))[0], value(front.x[0])

    theirs, iterations = [], 64
    while iterations <= _MOST_ITERATIONS:
        denoise = partial(restoration.denoise_tv_chambolle, noisy, _COST, 0, iterations)
        seconds, x = measure.once(denoise)
        theirs.append((seconds, value(x)))
        iterations *= 2
    least = min(each[-1] for each in [*found.values(), *theirs])

    measure.header(
        "jaxpareto", "First call", "Warm call", "Over the least value", "Chambolle, to that value"
    )
    for name, (first, warm, reached) in found.items():
        level = [duration(seconds) for seconds, value in theirs if value <= reached]
        short = f"not in {duration(theirs[-1][0])}: {theirs[-1][1] / least - 1:.0e} over"
        measure.row(
            name, duration(first), duration(warm), f"{reached / least - 1:.0e}", [*level, short][0]
        )
    print(
        "\nChambolle:", ", ".join(f"{v / least - 1:.0e} in {duration(s)}" for s, v in theirs[::3])
    )
