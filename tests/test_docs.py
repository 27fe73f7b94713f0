import re

import pytest

import klbary_jax as kb

from .cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M) for page in PAGES}
WALK = "index.md"  # whose examples build on each other, and show their output
MARKS = {"recipes.md": pytest.mark.slow, "jumps.md": pytest.mark.slow}


@pytest.mark.parametrize("page", [pytest.param(name, marks=MARKS.get(name, ())) for name in EXAMPLES if EXAMPLES[name]])
def test_examples_run_as_written(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in EXAMPLES[page]:
        exec(block, names if page == WALK else {})
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b|Warning", printed)
    if page == WALK:
        shown = re.findall(r"^```text\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M)
        numbers = lambda text: [float(each) for each in re.findall(r"-?\d+\.\d+", text)]
        assert numbers(printed) == pytest.approx(numbers("".join(shown)), rel=0.01, abs=2e-4)


def test_manual_covers_every_public_name_and_result():
    reference = re.findall(r"::: klbary_jax\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(reference) == {*kb.__all__, "estimate", "models", "plot", "smiles"}
    listed = re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "reports.md").read_text(), re.M)
    assert {"successful", *listed} == set(kb.RESULTS._name_to_item)
