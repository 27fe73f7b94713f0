import subprocess
import sys

NAMES = [
    "everyday",
    "exact",
    "trust",
    "wide",
    "ablation",
    "learner_ablation",
    "models",
    "beliefs",
    "dates",
    "jumps",
    "hard",
    "coupled",
    "caching",
    "waiting",
    "quantlib",
    "learners",
    "as_printed",
    "speed",
    "editing",
    "training_step",
    "peers",
    "scaling",
    "estimation",
    "smile_jobs",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"No benchmark is called {unknown.pop()}. Choose from {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:
    print(f"\n# {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
