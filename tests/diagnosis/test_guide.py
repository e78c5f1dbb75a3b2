"""The cause that CONTRIBUTING.md adds."""

from itertools import chain

from pilotfix.diagnosis.causes import survey
from tests.diagnosis.test_causes import listed_after, only_problem
from tests.support import code_blocks


def test_the_guides_cause_names_its_mistake(yard, heard, monkeypatch):
    guide, of_node = {}, survey.of_node
    exec(code_blocks("../CONTRIBUTING.md", "python")[0], guide)

    def with_the_guides(base, name):
        return chain(of_node(base, name), guide["of_typing"](base.setup, name))

    monkeypatch.setattr(survey, "of_node", with_the_guides)
    text = only_problem(
        yard.session({"nodes.an1.position_m": [-7, 15, 3]}), heard, "an1", "position"
    )
    assert text.startswith("Its x and y are exchanged")
    assert listed_after("position_m to", text) == [15, -7, 3]
