import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import claim_outputs


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("folder", "folder: this is a folder"), ("file/deep/track.csv", "file: this is a file")],
)
def test_a_file_and_a_folder_are_not_taken_for_each_other(tmp_path, name, cause, force):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(PilotfixError, match=cause):
        claim_outputs([tmp_path / name], force)
