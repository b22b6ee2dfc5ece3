import pickle

import numpy as np
import pytest

from pesims_gpu import SettingsError, reconstruct_file
from pesims_gpu.vocabulary.wording import in_a_form, in_python
from tests.support import pesims


@pytest.mark.parametrize(
    ("text", "python", "form"),
    [
        ("use --method refined, or auto", "use method='refined', or auto", 'use "method" = refined, or auto'),
        ("give --na --pixel-size", "give na=... pixel_size_nm=...", 'give "NA" "pixel size (nm)"'),
        ("give --axes IYX if so", "give axes='IYX' if so", 'give "axes" = IYX if so'),
        ("give --pattern-axis T or Z", "give pattern_axis='T' or 'Z'", 'give "pattern axis" = T or Z'),
        ("give --dataset pages to", "give dataset='pages' to", 'give "dataset" = pages to'),
        ("with --dataset 0, 1, ...", "with dataset='0', '1', ...", 'with "dataset" = 0, 1, ...'),
        ("or --no-join for one", "or join=False for one", 'or "join" = no for one'),
        ("(--region came from it)", "(region=... came from it)", '("region" came from it)'),
        ("docker run --gpus all, on a--na.tif", *["docker run --gpus all, on a--na.tif"] * 2),
    ],
)
def test_flags_become_keywords_or_fields(text, python, form):
    assert (in_python(text), in_a_form(text)) == (python, form)


def test_python_is_told_its_keywords_and_the_command_its_flags(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((9, 32, 32)))
    with pytest.raises(SettingsError, match=r"give na=\.\.\. wavelength_nm") as raised:
        reconstruct_file(tmp_path / "a.npy", tmp_path / "a.ome.tif")
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    for command, output in (("reconstruct", "a.ome.tif"), ("batch", "out")):
        assert "give --na --wavelength" in pesims(command, tmp_path / "a.npy", "-o", tmp_path / output, check=False).err
