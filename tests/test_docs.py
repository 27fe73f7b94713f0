import re

import pytest

import klbary_jax as kb

from .cases import ROOT

README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def examples(page):
    """Each example as one program. A block that does not import the package goes on from the block before it."""
    programs = []
    for block in blocks(page, "python"):
        if "import klbary_jax" in block:
            programs.append("")
        programs[-1] += block
    return programs


def each_example_once():
    """The manual goes on from some of the README's examples, and then one run serves both."""
    in_manual = [(page, program) for page in MANUAL for program in examples(page)]
    alone = [
        (README, example)
        for example in examples(README)
        if not any(program.startswith(example) for _, program in in_manual)
    ]
    for page, program in [*alone, *in_manual]:
        is_quick = program.startswith(tuple(examples(README)))
        name = f"{page.stem}-{examples(page).index(program)}"
        yield pytest.param(page, program, id=name, marks=() if is_quick else pytest.mark.slow)


def numbers_in(text):
    return [float(each) for each in re.findall(r"-?\d+\.\d+", text)]


@pytest.mark.parametrize(("page", "program"), list(each_example_once()))
def test_examples_run_as_written(page, program, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(program, {})
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b|Warning", printed)
    if page.name == "index.md":  # which shows its output
        assert numbers_in(printed) == pytest.approx(numbers_in("".join(blocks(page, "text"))), rel=0.01, abs=2e-4)


def test_manual_covers_every_public_name_and_result():
    reference = re.findall(r"::: klbary_jax\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(reference) == {*kb.__all__, "estimate", "models", "plot", "smiles"}
    listed = re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "reports.md").read_text(), re.M)
    assert {"successful", *listed} == set(kb.RESULTS._name_to_item)
