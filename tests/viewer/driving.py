"""The real viewer, driven through its panel's buttons."""

import html
import importlib.util
import os
import re
import sys
import time

import pytest

HAS_DISPLAY = sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
needs_viewer = pytest.mark.skipif(
    not (HAS_DISPLAY and importlib.util.find_spec("napari")),
    reason="needs a display, such as xvfb-run gives, and the test-viewer extra",
)
PATIENCE_S = 60


class Driver:
    """An error in one of Qt's slots fails the test."""

    def __enter__(self):
        import napari

        self.viewer, self.errors, self._hook = napari.Viewer(), [], sys.excepthook
        sys.excepthook = lambda _, error, __: self.errors.append(error)
        return self

    def __exit__(self, *_):
        from qtpy.QtCore import QCoreApplication, QEvent

        self.viewer.close()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        sys.excepthook = self._hook
        if self.errors:
            raise self.errors[0]

    @property
    def panel(self):
        return self.viewer.window.add_plugin_dock_widget("pesims-gpu", "Reconstruct")[1]

    def open(self, path, **options):
        layers = self.viewer.open(str(path), plugin="pesims-gpu")
        self.type(**options)
        return layers

    def type(self, **options):
        for name, value in options.items():
            self.panel.form.set(name, value)

    def wait(self, condition=None):
        from qtpy.QtTest import QTest

        deadline = time.monotonic() + PATIENCE_S
        while not (self.errors or (condition() if condition else not self.panel.tasks.busy)):
            assert time.monotonic() < deadline, f"gave up waiting; the panel says: {self.said}"
            QTest.qWait(1)
            time.sleep(0.002)

    def settle(self):
        """Let Qt lay the window out."""
        from qtpy.QtTest import QTest

        QTest.qWait(200)

    def press(self, name, wait=True):
        assert self.panel.buttons[name].isEnabled(), name
        self.panel.buttons[name].click()
        if wait:
            self.wait()

    @property
    def said(self):
        return html.unescape(re.sub("<[^>]*>", "", self.panel.message.text()))
