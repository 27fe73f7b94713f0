"""Counting the StableHLO operations that two pages' first examples compile: a measure of waiting with no noise."""

import json
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import jax.random as jr

import klbary_jax as kb

from .cases import ROOT, run_python

PAGES = "README.md", "docs/paper.md"
EXAMPLES = [re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)[0] for page in PAGES]


def statement(index):
    """An example's code up to its `solve`."""
    return EXAMPLES[index].partition("solution =")[0]


def counted(work):
    with TemporaryDirectory() as folder:
        jax.config.update("jax_dump_ir_to", folder)
        try:
            result = work()
        finally:
            jax.config.update("jax_dump_ir_to", "")
        texts = [path.read_text() for path in Path(folder).glob("*.mlir")]
    return result, sum(len(re.findall(r"(?<!#)\b(?:stablehlo|chlo)\.\w", text)) for text in texts)


def count(index):
    names = {}
    solution, solving = counted(lambda: exec(statement(index), names) or kb.solve(names["problem"]))
    _, drawing = counted(lambda: (kb.sample(solution, key=jr.key(0)), kb.diagnose(solution, key=jr.key(1))))
    print(json.dumps({"solve": solving, "sample and diagnose": drawing}))


def operations(index):
    """Of all the programs that a new process lowers. JAX's own cache may supply their code, which changes no count."""
    caches = {"KLBARY_CACHE": "off", "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or ""}
    return json.loads(run_python(f"from tests.operations import count; count({index})", **caches))
