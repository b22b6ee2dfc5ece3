import codecs
from pathlib import Path

import pytest

from pesims_gpu import SettingsError
from pesims_gpu.batch import jobfile

STORED = Path(__file__).parents[1] / "stored" / "job-v1.toml"


def test_a_job_file_of_version_1_opens():
    job = jobfile.load(STORED)
    assert job.output == STORED.parent / "results"
    assert job.defaults == {"na": 1.2, "wavelength_nm": "520", "pixel_size_nm": 50, "offset": "100"}
    assert job.inputs == [
        (STORED.parent / "night", {}),
        (STORED.parent / "night/Zoë.tif", {"method": "refined", "xi": 1e-4, "save": ["widefield"]}),
    ]


def test_frames_to_skip_may_be_a_list(tmp_path):
    (tmp_path / "a.toml").write_text('version = 1\n[defaults]\nskip_frames = [0, "3-5"]\n[[input]]\npath = "a"')
    assert jobfile.load(tmp_path / "a.toml").defaults == {"skip_frames": "0,3-5"}


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
    ],
)
def test_a_file_saved_on_windows_means_the_same(tmp_path, mark, encoding):
    text = STORED.read_text(encoding="utf-8")
    (tmp_path / "plain.toml").write_text(text, encoding="utf-8")
    windows = text.replace("\n", "\r\n").replace('"night/Zoë.tif"', "'night\\Zoë.tif'")
    (tmp_path / "windows.toml").write_bytes(mark + windows.encode(encoding))
    assert jobfile.load(tmp_path / "windows.toml") == jobfile.load(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 1\n[defaults]\nwavelenght = 520", "did you mean 'wavelength'"),
        ("version = 1\n[default]\nna = 1", "did you mean 'defaults'"),
        ("version = 1\nna = 1", r"under \[defaults\]"),
        ("version = 1\n[[input]]\npaht = 'a'", "did you mean 'path'"),
        ("version = 1\n[input]\npath = 'a'", "double brackets"),
        ("version = 1\n[[input]]\nna = 1", "path of input 1"),
        ('version = 1\n[[input]]\npath = "data\\night"', "backslash"),
        ("version = 1\n[defaults]\nna = '1,2'", "a number"),
        ("version = 1\n[defaults]\npixel-size = 5\npixel_size_nm = 6", "twice"),
        ("[defaults]\nna = 1", "version = 1"),
        ("version = 2", "upgrade"),
        ("version = 1\nna 1", "line 2"),
        ("version = 1\n# Zoë", "line 2 is not in UTF-8"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "job.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(SettingsError, match=message):
        jobfile.load(tmp_path / "job.toml")
