"""The tests that CI leaves out: further cases, and further whole trainings, of what the others cover."""

import subprocess
import sys

from .common import ROOT

command = [sys.executable, "-m", "pytest", "-n", "2", "--dist", "worksteal", "-m", "wide", *sys.argv[1:]]
sys.exit(subprocess.run(command, cwd=ROOT).returncode)
