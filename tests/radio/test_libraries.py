import sys

import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.libraries import load_soapy


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (None, "not installed.*apt install python3-soapysdr"),
        ("_SoapySDR.cpython-39-x86_64-linux-gnu.so", "is not built for this Python"),
        ("_SoapySDR.so", "does not load"),
    ],
)
def test_a_system_binding_that_cannot_be_used_is_explained(tmp_path, monkeypatch, build, message):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)  # as in a fresh virtual environment
    if build:
        (tmp_path / build).touch()
    with pytest.raises(PilotfixError, match=message):
        load_soapy([str(tmp_path)])
