"""What is left of problems that are said again, withdrawn and raised anew."""

import pilotfix
from pilotfix.core.records import Event
from pilotfix.core.standing import standing, withdrawal
from pilotfix.testbed.results import ResultWriter
from tests.fusion.scenario import make_session


def problem(source, kind, text):
    return Event(source, kind, text, "problem")


HEIGHT, YAW = problem("-rover", "height", "It is low."), problem("b", "orientation", "Turn, a bit.")
SYMPTOM, EXACT = problem("a", "survey", "It is off."), problem("b", "orientation", 'Turn "90°".')
EVENTS = [SYMPTOM, HEIGHT, YAW, withdrawal(YAW, "No."), withdrawal(HEIGHT, "Nor that."), EXACT]


def test_causes_come_first_and_a_stream_gives_the_same():
    following = []
    for count, event in enumerate(EVENTS, 1):
        following = standing([*following, event])
        assert following == standing(EVENTS[:count])
    assert following == [EXACT, SYMPTOM]


def test_a_finished_result_has_no_problem_that_was_withdrawn(tmp_path):
    with ResultWriter(tmp_path, make_session(), command="fuse", report=False) as results:
        for event in EVENTS:
            results.write(event)
    rows = pilotfix.read_results(tmp_path)["events"]
    assert list(rows["kind"]) == [event.kind for event in EVENTS]
    assert list(rows["text"][rows["severity"] == "problem"]) == [SYMPTOM.text, EXACT.text]
    assert str(results.summary).splitlines()[-2:] == [
        f"Problem: b: {EXACT.text}",
        "Problem: a: It is off.",
    ]
