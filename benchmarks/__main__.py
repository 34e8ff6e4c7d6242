"""`python -m benchmarks [name ...]`: run the named benchmarks, or all of them."""

import argparse
import importlib
import os
import platform

import jax

NAMES = [
    "first_example",
    "first_calls",
    "first_designs",
    "split",
    "weights",
    "methods",
    "portfolio",
    "targets",
    "inverse",
    "kinks",
    "matrices",
    "networks",
    "total_variation",
    "sparse",
    "robust_fit",
    "topology",
    "large",
    "evolution",
    "branches",
    "discrete",
    "starts",
    "choosing",
    "processes",
    "scaling",
    "verdicts",
    "hock_schittkowski",
    "explorer",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is named {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
print(
    f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, "
    f"{os.cpu_count()} cores, float64"
)
for name in names:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {module.__doc__.splitlines()[0]}\n", flush=True)
    module.main()
