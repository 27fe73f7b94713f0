"""A program written against a release keeps working: nothing public goes, moves or becomes required."""

import json
from pathlib import Path

import pytest

from .surface import describe

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))


def broken_calls(old, new):
    positional = lambda arguments: [each[0] for each in arguments if each[1] == "POSITIONAL_OR_KEYWORD"]
    now, before = {each[0]: each for each in new}, {each[0] for each in old}
    faults = [f"{name} is gone" for name in before - set(now)]
    faults += [
        f"{name} has another default" for name, _, default in old if default and now.get(name, [default])[-1] != default
    ]
    faults += [
        f"{name} is required"
        for name, kind, default in new
        if name not in before and default is None and not kind.startswith("VAR")
    ]
    if positional(new)[: len(positional(old))] != positional(old):
        faults.append("the positions moved")
    return faults


def breaks(released, current):
    faults = []
    for name, old in released.items():
        if (new := current.get(name)) is None:
            faults.append(f"{name} is gone")
            continue
        faults += [f"{name}: {fault}" for fault in broken_calls(old.get("arguments", []), new.get("arguments", []))]
        if old.get("order") != new.get("order"):
            faults.append(f"{name} unpacks differently")
        for member, arguments in old.get("members", {}).items():
            if member not in new["members"]:
                faults.append(f"{name}.{member} is gone")
            elif arguments is not None:
                faults += [f"{name}.{member}: {fault}" for fault in broken_calls(arguments, new["members"][member])]
    return faults


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_surface_holds(release):
    assert breaks(json.loads(release.read_text()), describe()) == []


def test_a_break_is_noticed():
    changed = describe()
    del changed["sample"], changed["Solution"]["members"]["eta"], changed["solve"]["arguments"][1]
    changed["load"]["arguments"].append(["strict", "KEYWORD_ONLY", None])
    assert len(breaks(describe(), changed)) == 5
