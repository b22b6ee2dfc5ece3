"""The plugin's one panel."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QGridLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from ..errors import InputError, PesimsError
from ..io import open_dataset
from ..io.pattern_axis import describe, find_pattern_axes
from ..vocabulary.method_table import METHODS
from . import following, overlay
from .form import Form
from .layers import KEY
from .session import TUNABLE, Session, Shown
from .tasks import Tasks

_COLOURS = {"warning": "#e3b341", "error": "#ff7b72"}
#: The options that change what a file is taken to hold.
_READING = ("dataset", "axes", "join")


class Panel(QScrollArea):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers are not the viewer's own objects.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.session, self.tasks, self.form = Session(), Tasks(self), Form()
        self.choice, self.bar, self.message = QComboBox(), QProgressBar(), QLabel()
        self.follower: following.Follower | None = None
        self._layers: list[Any] = []
        self._previewed: tuple[Any, str, dict[str, int]] | None = None
        actions = {
            "Draw region": (self.draw_region, "Drag a rectangle over the frames, to preview that part."),
            "Preview": (self.preview, "The current plane, in the rectangle or the middle of the view."),
            "Run all": (self.run, "Every plane, over the whole field."),
            "Cancel": (self.cancel, "Stop the work in progress."),
            "Side by side": (self.side_by_side, "Show the layers in a grid, or over each other again."),
            "Follow folder": (self.follow_folder, "Reconstruct what arrives in a folder, and show the latest."),
            "Save": (self.save, "The last whole run, with its provenance."),
            "Report": (self.report, "Open the last whole run's report in the browser."),
            "Export job": (self.export, "These settings, for pesims batch --job."),
        }
        self.buttons = {name: self._button(name, *each) for name, each in actions.items()}
        self._lay_out()
        self.tasks.progressed.connect(lambda done: self.bar.setValue(round(100 * done)))
        self.tasks.failed.connect(self._complain)
        self.tasks.cancelled.connect(lambda: self._say("Cancelled."))
        self.tasks.busy_changed.connect(self._enable)
        self.form.changed.connect(self._option_changed)
        self.choice.activated.connect(lambda _: self._describe())
        for event in (self.viewer.layers.events.inserted, self.viewer.layers.events.removed):
            event.connect(self._list_layers)
        self.destroyed.connect(self.tasks.closer(self.session.close))
        self._list_layers()
        self._enable()

    def _button(self, name: str, action: Callable[[], None], tip: str) -> QPushButton:
        button = QPushButton(name)
        button.setToolTip(tip)
        button.clicked.connect(lambda: self._attempt(action))
        return button

    def _lay_out(self) -> None:
        column, grid = QVBoxLayout(content := QWidget()), QGridLayout()
        for index, button in enumerate(self.buttons.values()):
            grid.addWidget(button, *divmod(index, 3))
        self.message.setWordWrap(True)
        self.message.setTextFormat(Qt.TextFormat.RichText)
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.bar.setTextVisible(False)
        column.addWidget(self.choice)
        column.addLayout(grid)
        for widget in (self.bar, self.message, self.form):
            column.addWidget(widget)
        column.addStretch()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setMinimumWidth(390)

    # What it says.

    def _say(self, text: str, notes: Sequence[str] = (), kind: str = "warning") -> None:
        lines = [f'<span style="color:{_COLOURS[kind]}"><b>{kind}:</b> {html.escape(note)}</span>' for note in notes]
        self.message.setText("<br>".join(filter(None, [html.escape(text), *lines])))

    def _complain(self, message: str) -> None:
        self._say("", [message], "error")
        if "--pattern-axis" in message:
            self.form.ask_for_axis(True)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except PesimsError as error:
            self._complain(str(error))

    def _enable(self, *_: object) -> None:
        busy, ready = self.tasks.busy, bool(self._layers) and not self.tasks.busy
        finished = self.session.last_run is not None and not busy
        states = dict.fromkeys(("Draw region", "Preview", "Run all", "Export job"), ready)
        states |= {"Save": finished, "Report": finished, "Cancel": busy or self.follower is not None}
        for name, state in (states | {"Follow folder": self.follower is None}).items():
            self.buttons[name].setEnabled(state)
        self.bar.setValue(0)

    # The frames.

    @property
    def layer(self) -> Any:
        if not self._layers:
            raise InputError("there are no frames; open an acquisition, or File > Open Sample > PE-SIMS")
        return self._layers[max(self.choice.currentIndex(), 0)]

    def _list_layers(self, _: object = None) -> None:
        layers = [each for each in self.viewer.layers if overlay.holds_frames(each)]
        if layers != self._layers or not layers:
            new = [each for each in layers if each not in self._layers]
            chosen = new[-1] if new else self.layer if self._layers and self.layer in layers else None
            self._layers, self._previewed = layers, None
            self.choice.clear()
            self.choice.addItems([each.name for each in layers])
            self.choice.setCurrentIndex(layers.index(chosen) if chosen is not None else 0)
            self._enable()
            self._describe() if layers else self._say("Open an acquisition, or File > Open Sample > PE-SIMS.")

    def _describe(self) -> None:
        def describe_layer() -> None:
            options = self.form.options()
            reading = {name: options.get(name) for name in _READING}
            with open_dataset(overlay.raw_of(self.layer).source, **reading) as dataset:
                self.form.fill(dataset.metadata)
                self.form.ask_for_axis(False)
                axes = find_pattern_axes(dataset, options.get("pattern_axis"))
                self._say(
                    f"{describe(dataset.sizes)}; the patterns run along {axes}.", list(map(str, dataset.warnings))
                )

        self._previewed = None
        self._attempt(describe_layer)

    def _option_changed(self, name: str) -> None:
        if name in (*_READING, "pattern_axis") and self._layers:
            self._describe()
        elif name == "method":
            for each in TUNABLE:
                self.form.show_chosen(each, None, True)
        elif name in TUNABLE and self._previewed is not None:
            self._attempt(self._draw_preview)

    def _show(self, over: Any, shown: Shown) -> None:
        if over in self.viewer.layers:
            channels = 1 + max(picture.channel for picture in shown.pictures) if shown.record else 1
            for picture in shown.pictures:
                overlay.show(self.viewer, over, picture, channels).metadata["provenance"] = shown.record
            for each in self.viewer.layers if shown.record else ():
                covered = each.name.startswith("preview") or (channels > 1 and each.metadata.get(KEY))
                each.visible = each.visible and not covered
        fixed = shown.result is not None and not METHODS[shown.result.settings.method].tunable
        self._say(
            f"Method: {shown.method}." + " To tune xi and epsilon by eye, choose refined." * fixed, shown.warnings
        )
        if (result := shown.result) is not None:
            for name in TUNABLE:
                tunable = METHODS[result.settings.method].tunable
                self.form.show_chosen(name, getattr(result.settings.regularizers, name), tunable)

    # The buttons.

    def draw_region(self) -> None:
        overlay.draw_region(self.viewer, self.layer)
        self._say("Drag a rectangle over the frames, then press Preview.")

    def preview(self) -> None:
        self._previewed = (
            self.layer,
            overlay.region(self.viewer, self.layer),
            overlay.current_frame(self.viewer, self.layer),
        )
        self._draw_preview()

    def _draw_preview(self) -> None:
        assert self._previewed is not None
        layer, region, where = self._previewed
        raw, options = overlay.raw_of(layer), self.form.options() | {"region": region}
        self.tasks.start(
            lambda progress: self.session.preview(raw, options, where, progress), lambda shown: self._show(layer, shown)
        )

    def run(self) -> None:
        layer, raw, options, self._previewed = self.layer, overlay.raw_of(self.layer), self.form.options(), None
        self._say("Reconstructing...")
        self.tasks.start(
            lambda progress: self.session.run(raw, options, progress), lambda shown: self._show(layer, shown)
        )

    def cancel(self) -> None:
        self.tasks.cancel()
        if self.follower is not None:
            self.follower.stop()

    def side_by_side(self) -> None:
        self.viewer.grid.enabled = not self.viewer.grid.enabled

    def _ask_for_file(self, title: str, suffix: str, kinds: str) -> Path | None:
        source = overlay.raw_of(self.layer).source if self._layers else None
        suggestion = (
            source.parent if isinstance(source, Path) else Path.cwd()
        ) / f"{self.choice.currentText()}{suffix}"
        name = QFileDialog.getSaveFileName(self, title, str(suggestion), kinds)[0]
        return Path(name) if name else None

    def _wrote(self, path: Path) -> None:
        self._say(f"Wrote {path}" + f". Run it with: pesims batch --job {path.name}" * (path.suffix == ".toml"))

    def save(self) -> None:
        if path := self._ask_for_file(
            "Save the result", "-pesims.ome.tif", "OME-TIFF or OME-Zarr (*.ome.tif *.ome.zarr)"
        ):
            self.tasks.start(lambda progress: self.session.save(path, progress), self._wrote)

    def report(self) -> None:
        self.tasks.start(self.session.report, lambda page: QDesktopServices.openUrl(QUrl.fromLocalFile(str(page))))

    def export(self) -> None:
        raw, options = overlay.raw_of(self.layer), self.form.options()
        if path := self._ask_for_file("Export the settings", ".toml", "Job file (*.toml)"):
            self.tasks.start(lambda _: self.session.export(raw, options, path), self._wrote)

    def follow_folder(self) -> None:
        options = self.form.options()
        if name := QFileDialog.getExistingDirectory(self, "Follow a folder"):
            self.follower = follower = following.follow_folder(self.viewer, Path(name), options)
            follower.told.connect(self._heard)
            follower.ended.connect(self._follower_ended)
            self.destroyed.connect(follower.stop)
            self._say(f"Watching {name}; the results go to its folder results.")
            self._enable()
            follower.start()

    def _heard(self, news: following.News) -> None:
        self._say(news.text, news.warnings)

    def _follower_ended(self) -> None:
        self.follower = None
        self._enable()
