"""Measure, and rewrite the tables and plots of docs/performance.md."""

import argparse
import importlib
import re

from threadpoolctl import threadpool_limits

from benchmarks.common import ROOT, machine
from distrec.comm import petsc

NAMES = ("stencil", "peers", "zolotarev", "recycling", "changing", "overlap", "propagator")
NAMES += ("masses", "physics", "density", "exponential", "laplace", "large", "files", "growth", "scaling")
PAGE = ROOT / "docs" / "performance.md"

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(NAMES)} (default: all)")
args = parser.parse_args()
if unknown := set(args.names) - set(NAMES):
    parser.error(f"there is no benchmark {min(unknown)}")

petsc.load()  # so that the limit on threads reaches its BLAS too
(PAGE.parent / "figures").mkdir(exist_ok=True)
for name in args.names or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    with threadpool_limits(1):
        parts = module.measure(PAGE.parent / "figures")
    heading, _, method = module.__doc__.partition("\n")
    footer = f"`python -m benchmarks {name}`, on {machine()}."
    text = "\n\n".join([f"## {heading.rstrip('.')}", method.strip(), *parts, footer])
    print(text, end="\n\n", flush=True)
    before, _, after = re.split(rf"(?s)(?<=<!-- {name} -->\n)(.*)(?=<!-- end {name} -->)", PAGE.read_text())
    PAGE.write_text(f"{before}{text}\n{after}")
