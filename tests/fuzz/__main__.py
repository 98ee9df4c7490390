"""`make fuzz`: runs atheris on each parser. Keep what it finds as a seed in targets.py."""

import argparse
import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway", "tomllib"]):
    from tests.fuzz.targets import TARGETS

BY_NAME = {target.__name__: target for target in TARGETS}
parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("--only", choices=BY_NAME)
parser.add_argument("--seconds", default="180", help="for each parser")
args = parser.parse_args()

if args.only:
    corpus = Path("build/fuzz", args.only)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[BY_NAME[args.only]]):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={args.seconds}", "-timeout=5", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *options], BY_NAME[args.only])
    atheris.Fuzz()
else:  # libFuzzer ends the process, so each parser gets its own
    command = [sys.executable, "-m", "tests.fuzz", "--seconds", args.seconds, "--only"]
    sys.exit(max(abs(subprocess.call([*command, name])) for name in BY_NAME))
