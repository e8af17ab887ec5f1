"""Findings are stored, selected and worded in one way."""

import json

import numpy as np

from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.variables import variable_named

RELEASED = {"kind": "loops", "parameters": {"c": 3}, "epsilon": 0.1, "share": 0.4, "message": "L."}


def loops(c, epsilon=0.1):
    return Finding("loops", f"Off by {c} %.", c / 100, epsilon, {"c": c})


def test_the_record_of_a_release_is_read_and_written_back():
    attributes = {"warnings": json.dumps([RELEASED])}
    found = findings.from_attributes(attributes, {}, attributes)
    assert found == [Finding("loops", "L.", 0.4, 0.1, {"c": 3})]
    assert findings.to_json(found) == attributes["warnings"]


def test_a_sweep_gets_one_paragraph_that_names_its_points():
    assert findings.in_words([Finding("loops", "Off.", 0.2, 0.1)]) == ["Off."]
    assert findings.in_words([loops(1), loops(2)]) == [
        "Off by 2 %. That is at c = 2, ε = 0.1. It also holds at c = 1, ε = 0.1."
    ]
    assert findings.in_words(map(loops, range(8)))[0].endswith("c = 3, ε = 0.1; at 3 more points.")


def test_a_selection_keeps_the_findings_that_bear_on_it():
    localized = Finding("localized", "Lacks.", 0.6, 0.0)
    every = [loops(3), loops(4), localized]
    assert findings.concerning(every, variable_named("rho"), {"c": np.array(3)}) == [
        loops(3),
        localized,
    ]
    assert findings.concerning(every, variable_named("rho"), {"epsilon": np.array([0.0, 0.2])}) == [
        localized
    ]
    assert findings.concerning(every, variable_named("integrated"), {}) == every[:2]
    assert findings.concerning(every, variable_named("eigenvalues"), {}) == []
    assert findings.in_brief(every, is_swept=False) == [
        "lacks 60 % in localised states",
        "may be up to 4.0 % off from loops",
    ]
