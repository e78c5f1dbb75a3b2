import importlib.util

import numpy as np
import pytest
import scipy.io

from pilotfix.core.errors import PilotfixError
from pilotfix.files.matlab import read_matlab
from tests.support import missing

RESPONSE = np.arange(24).reshape(2, 3, 4) * (1 - 0.5j)


def write_version_7(path):
    names = np.array(["V", "Hor"], object)
    scipy.io.savemat(path, {"run": {"A": RESPONSE}, "pol": names, "note": "as built"})


def write_version_7_3(path):
    """As MATLAB lays it out: a header, reversed axes, and the cells under #refs#."""
    if not importlib.util.find_spec("h5py"):
        missing("Install the `matlab` extra.")
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, values, kind):
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        def put_text(name, text):
            return put(name, np.array([list(map(ord, text))], np.uint16), "char")

        put("run/A", RESPONSE.view([("real", float), ("imag", float)]), "double")
        put_text("note", "as built")
        cells = [put_text(f"#refs#/{text}", text) for text in ("V", "Hor")]
        put("pol", np.array([cells], h5py.ref_dtype), "cell")
        file["elsewhere"] = h5py.ExternalLink("other.mat", "/A")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("write", [write_version_7, write_version_7_3])
def test_both_versions_give_the_same_arrays_and_the_same_refusals(tmp_path, write):
    write(path := tmp_path / "a.mat")
    found = {name: values.tolist() for name, values in read_matlab(path, 100).items()}
    assert found == {"run.A": RESPONSE.tolist(), "pol": ["V", "Hor"], "note": ["as built"]}
    with pytest.raises(PilotfixError, match="over 2 values"):
        read_matlab(path, 2)
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(PilotfixError, match="not a whole"):
        read_matlab(path, 100)
