import pytest

from tests.viewer.driving import Driver


@pytest.fixture
def app(tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "napari.yaml"))
    with Driver() as driver:
        yield driver


@pytest.fixture
def answer(monkeypatch):
    """Sets what the next file dialog returns. Its `suggested` are the names that the dialogs proposed."""
    from qtpy.QtWidgets import QFileDialog

    def give(path):
        monkeypatch.setattr(
            QFileDialog, "getSaveFileName", lambda *given: give.suggested.append(given[2]) or (str(path), "")
        )
        monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))
        return path

    give.suggested = []
    return give
