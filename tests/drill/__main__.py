"""The drill's command line."""

import argparse
import random
import shutil
import sys
import tempfile
from pathlib import Path

from tests.drill.report import report, summary
from tests.drill.round import play_round
from tests.support.lab import Lab

_FAULTS_PER_ROUND = 25


def main():
    parser = argparse.ArgumentParser(prog="make drill ARGS=")
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    options = parser.parse_args()
    rounds = []
    while (done := sum(played.faults for played in rounds)) < options.faults:
        seed, folder = options.seed + len(rounds), Path(tempfile.mkdtemp(prefix="drill-"))
        print(f"seed {seed}; the logs are in {folder}, and stay if it fails", flush=True)
        with Lab(folder) as lab:
            rounds.append(play_round(lab, seed, min(options.faults - done, _FAULTS_PER_ROUND)))
        for failure in rounds[-1].failures:
            print(f"FAILED: {failure}", flush=True)
        print(summary(rounds[-1:]), flush=True)
        if not rounds[-1].failures:
            shutil.rmtree(folder)
    print(report(rounds))
    return 1 if any(played.failures for played in rounds) else 0


sys.exit(main())
