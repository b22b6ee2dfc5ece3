"""The plugin's one panel."""

from __future__ import annotations

import contextlib
import html
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, Qt, QUrl
from qtpy.QtGui import QDesktopServices, QPixmap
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

from ..batch.outcome import Failure
from ..errors import InputError
from ..io import open_dataset
from ..io.dataset import AXIS_NAMES, Dataset
from ..io.pattern_axis import find_pattern_axes
from ..io.sim_layouts import as_options_say
from ..series.reconstruction import stem
from ..vocabulary.method_table import METHODS
from ..vocabulary.wording import in_a_form
from . import following, overlay
from .form import Form
from .layers import KEY, Raw
from .pictures import DOUBT, Shown
from .session import TUNABLE, Run, Session
from .tasks import Tasks

_COLOURS = {"warning": "#e3b341", "error": "#ff7b72"}
#: The options that change what a file is taken to hold.
_READING = ("dataset", "axes", "join")
#: Keys in a layer's metadata: the `Run` that a result came from, and what was typed for some frames.
RUN, TYPED = "pesims-gpu run", "pesims-gpu typed"


def _of_one_source(one: Raw, other: Raw) -> bool:
    return one is other or (isinstance(one.source, Path) and one.source is other.source)


class Panel(QScrollArea):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers are not the viewer's own objects.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.session, self.tasks, self.form = Session(), Tasks(self), Form()
        self.choice, self.bar, self.message = QComboBox(), QProgressBar(), QLabel()
        self.spectrum = QLabel()
        self.follower: following.Follower | None = None
        self._layers: list[Any] = []
        self._is_unfolding = False
        self._previewed: tuple[Any, Raw, str, dict[str, int]] | None = None
        actions = {
            "Draw region": (self.draw_region, "Drag a rectangle over the frames, to preview that part."),
            "Preview": (self.preview, "The current plane, in the rectangle or the middle of the view."),
            "Run all": (self.run, "Every plane, over the whole field."),
            "Cancel": (self.cancel, "Stop the work in progress."),
            "Trust": (self.trust, "A preview that is red where it is not to be believed."),
            "Side by side": (self.side_by_side, "Show the layers in a grid, or over each other again."),
            "Follow folder": (self.follow_folder, "Reconstruct what arrives in a folder, and show the latest."),
            "Save": (self.save, "The whole run of these frames, with a record of how it was made."),
            "Report": (self.report, "Open that run's report in the browser."),
            "Export job": (self.export, "These settings, for pesims batch --job."),
        }
        self.buttons = {name: self._button(name, *each) for name, each in actions.items()}
        self._lay_out()
        self.tasks.progressed.connect(lambda done: self.bar.setValue(round(100 * done)))
        self.tasks.failed.connect(self._complain)
        self.tasks.cancelled.connect(lambda: self._say("Cancelled."))
        self.tasks.busy_changed.connect(self._enable)
        self.form.changed.connect(self._option_changed)
        self.choice.activated.connect(lambda _: self._chosen())
        for event in (self.viewer.layers.events.inserted, self.viewer.layers.events.removed):
            event.connect(self._list_layers)
        self.viewer.layers.selection.events.active.connect(self._enable)
        self.destroyed.connect(self.tasks.closer(self.session.close))
        self._list_layers()
        kept = (each.metadata[TYPED] for each in reversed(self._layers) if TYPED in each.metadata)
        for name, text in next(kept, {}).items():
            self.form.set(name, text)
        self._enable()

    def event(self, event: Any) -> bool:
        """napari closes a panel by taking it out of its dock."""
        if event.type() == QEvent.Type.Close or (event.type() == QEvent.Type.ParentChange and self.parent() is None):
            self.cancel()
            self.tasks.stop_and(self.session.close)
        return bool(super().event(event))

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
        self.choice.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        column.addWidget(self.choice)
        column.addLayout(grid)
        for widget in (self.bar, self.message, self.form, self.spectrum):
            column.addWidget(widget)
        column.addStretch()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setMinimumWidth(390)

    # What it says.

    def _say(self, text: str, notes: Sequence[str] = (), kind: str = "warning") -> None:
        lines = [
            f'<span style="color:{_COLOURS[kind]}"><b>{kind}:</b> {html.escape(in_a_form(note))}</span>'
            for note in notes
        ]
        self.message.setText("<br>".join(filter(None, [html.escape(text).replace("\n", "<br>"), *lines])))

    def _complain(self, message: str) -> None:
        self._say("", [message], "error")
        if "--pattern-axis" in message or "--layout" in message:
            self.form.ask_for_axis(True)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self._complain(Failure.of(error).text)

    def _enable(self, *_: object) -> None:
        busy, ready = self.tasks.busy, bool(self._layers) and not self.tasks.busy
        finished = self.finished_run is not None and not busy
        states = dict.fromkeys(("Draw region", "Preview", "Trust", "Run all", "Export job"), ready)
        states |= {"Save": finished, "Report": finished, "Cancel": busy or self.follower is not None}
        for name, state in (states | {"Follow folder": self.follower is None}).items():
            self.buttons[name].setEnabled(state)
        if not busy:
            self.bar.setValue(0)

    # The frames.

    @property
    def layer(self) -> Any:
        if not self._layers:
            raise InputError("there are no frames; open an acquisition, or File > Open Sample > PE-SIMS")
        return self._layers[max(self.choice.currentIndex(), 0)]

    @property
    def finished_run(self) -> Run | None:
        """That of the chosen frames as they are now, or else that of the selected layer."""
        raw = self.layer.metadata.get(KEY) if self._layers else None
        runs = [each.metadata[RUN] for each in self.viewer.layers if RUN in each.metadata]
        # All channels of a file are reconstructed together.
        own = [each for each in runs if raw and raw.data is self.layer.data and _of_one_source(each.raw, raw)]
        selected = self.viewer.layers.selection.active
        return own[-1] if own else selected and selected.metadata.get(RUN)

    def _options(self) -> dict[str, Any]:
        return overlay.beyond_the_source(self.layer)[0] | self.form.options()

    def _chosen(self, _: object = None) -> None:
        self._describe() if self._layers else self._say("Open an acquisition, or File > Open Sample > PE-SIMS.")
        self._enable()

    def _layer_changed(self, event: Any) -> None:
        self._list_layers()
        if self._layers and event.source is self.layer:
            self._chosen()

    def _list_layers(self, _: object = None) -> None:
        layers = [each for each in self.viewer.layers if overlay.holds_frames(each)]
        if layers != self._layers or not layers:
            new = [each for each in layers if each not in self._layers]
            chosen = new[-1] if new else self.layer if self._layers and self.layer in layers else None
            for events in (each.events for each in new):
                for event in (events.data, events.scale, events.name):
                    event.connect(self._layer_changed)
            self._layers, self._previewed = layers, None
            self.choice.clear()
            self.choice.addItems([each.name for each in layers])
            self.choice.setCurrentIndex(layers.index(chosen) if chosen is not None else 0)
            self._chosen()
        for index, layer in enumerate(layers):
            self.choice.setItemText(index, layer.name)
        self._enable()

    def _opened(self) -> Dataset | None:
        """The chosen frames, as a run would take them. None if they had to be shown in new layers first."""
        layer, raw = self.layer, overlay.raw_of(self.layer)
        options = overlay.beyond_the_source(layer)[0] | self.form.options()
        with contextlib.ExitStack() as held:
            dataset = held.enter_context(open_dataset(raw.source, **{name: options.get(name) for name in _READING}))
            is_file = isinstance(raw.source, Path)
            if is_file or (layer.visible and not set("AH") & set(dataset.axes)):
                dataset = as_options_say(dataset, options if is_file else self.form.options())
            self._is_unfolding = True
            try:
                is_replaced = overlay.unfold(self.viewer, layer, dataset)
            finally:
                self._is_unfolding = False
            held.pop_all()
        return None if is_replaced else dataset

    def _describe(self) -> None:
        def describe_layer() -> None:
            if (dataset := self._opened() or self._opened()) is None:
                return
            with dataset:
                self.form.fill(dataset.metadata, *overlay.beyond_the_source(self.layer))
                self.form.ask_for_axis(False)
                options, sizes = self.form.options(), dataset.sizes
                axes = find_pattern_axes(dataset, options.get("pattern_axis"), volume=bool(options.get("volume")))
                others = (f"; {AXIS_NAMES.get(a, a)}: {n}" for a, n in sizes.items() if n > 1 and a not in axes + "YXS")
                frames = f"{math.prod(sizes[axis] for axis in axes)} frames of {sizes['Y']} x {sizes['X']} pixels"
                self._say(f"Each image will be made from {frames}{''.join(others)}.", list(map(str, dataset.warnings)))

        if self._is_unfolding:
            return
        self._previewed = None
        self.spectrum.clear()
        self._attempt(describe_layer)

    def _option_changed(self, name: str) -> None:
        if self._layers and self.parent() is not None:  # the layer remembers it for the next panel
            self.layer.metadata[TYPED] = self.form.typed()
        if name in (*_READING, "layout", "pattern_axis", "patterns_per_image", "volume") and self._layers:
            self._describe()
        elif name == "method":
            for each in TUNABLE:
                self.form.show_chosen(each, None, True)
        elif name in TUNABLE and self._previewed is not None:
            self._attempt(lambda: self._draw_preview(again=True))

    def _show(self, over: Any, raw: Raw, shown: Shown, run: Run | None = None) -> None:
        if over not in self.viewer.layers:
            return self._say("The frames were closed, so their result is not shown.")
        kinds = {each.kind for each in shown.pictures}
        for each in [each for each in self.viewer.layers if each.name in {"preview residual", DOUBT} - kinds]:
            self.viewer.layers.remove(each)
        for picture in shown.pictures:
            layer = overlay.show(self.viewer, over, raw, picture)
            layer.metadata.update({"provenance": shown.record, RUN: run} if run else {})
        alone = shown.pictures[-1].channels > 1 or shown.pictures[-1].steps
        for each in self.viewer.layers if run else ():
            if each.name.startswith("preview") or (
                alone and getattr(each.metadata.get(KEY), "source", None) is raw.source
            ):
                each.visible = False
        picture_of_waves = QPixmap()
        picture_of_waves.loadFromData(shown.spectrum or b"")
        self.spectrum.setPixmap(picture_of_waves)
        self.spectrum.setToolTip(
            "The image's spectrum. The circles mark the light's waves; a bright dot in one is a ghost."
        )
        self._say("\n".join(shown.lines), shown.warnings)
        if (result := shown.result) is not None:
            for name in TUNABLE:
                tunable = METHODS[result.settings.method].tunable
                self.form.show_chosen(name, getattr(result.settings.regularizers, name), tunable)

    # The buttons.

    def draw_region(self) -> None:
        overlay.draw_region(self.viewer, self.layer)
        self._say("Drag a rectangle over the frames, then press Preview.")

    def preview(self) -> None:
        layer = self.layer
        where = overlay.region(self.viewer, layer), overlay.current_frame(self.viewer, layer)
        self._previewed = layer, overlay.raw_of(layer), *where
        self._draw_preview(again=False)

    def trust(self) -> None:
        layer, raw, where = self.layer, overlay.raw_of(self.layer), overlay.current_frame(self.viewer, self.layer)
        options = self._options() | {"region": overlay.region(self.viewer, layer)}
        self.tasks.start(
            lambda progress: self.session.trust(raw, options, where, progress),
            lambda shown: self._show(layer, raw, shown),
        )

    def _draw_preview(self, again: bool) -> None:
        assert self._previewed is not None
        layer, raw, region, where = self._previewed
        options = self._options() | {"region": region}
        self.tasks.start(
            lambda progress: self.session.preview(raw, options, where, again, progress),
            lambda shown: self._show(layer, raw, shown),
        )

    def run(self) -> None:
        layer, raw, options, self._previewed = self.layer, overlay.raw_of(self.layer), self._options(), None
        name = stem(raw.source) if isinstance(raw.source, Path) else layer.name
        self._say("Reconstructing...")
        self.tasks.start(
            lambda progress: self.session.run(raw, name, options, progress),
            lambda done: self._show(layer, raw, done[1], done[0]),
        )

    def cancel(self) -> None:
        self.tasks.cancel()
        if self.follower is not None:
            self.follower.stop()

    def side_by_side(self) -> None:
        overlay.toggle_grid(self.viewer)

    def _ask_for_file(self, title: str, raw: Raw, name: str, kinds: str) -> Path | None:
        suggestion = (raw.source.parent if isinstance(raw.source, Path) else Path.cwd()) / name
        name = QFileDialog.getSaveFileName(self, title, str(suggestion), kinds)[0]
        return Path(name) if name else None

    def _wrote(self, path: Path) -> None:
        self._say(f"Wrote {path}" + f". Run it with: pesims batch --job {path.name}" * (path.suffix == ".toml"))

    def _finished(self) -> Run:
        if (run := self.finished_run) is None:
            raise InputError("these frames have no result yet; press Run all, or select a result's layer")
        return run

    def save(self) -> None:
        run, kinds = self._finished(), "OME-TIFF or OME-Zarr (*.ome.tif *.ome.zarr)"
        if path := self._ask_for_file(f"Save the result of {run.name}", run.raw, f"{run.name}-pesims.ome.tif", kinds):
            self.tasks.start(lambda _: self.session.save(run, path), self._wrote)

    def report(self) -> None:
        run = self._finished()
        self.tasks.start(
            lambda progress: self.session.report(run, progress),
            lambda page: QDesktopServices.openUrl(QUrl.fromLocalFile(str(page))),
        )

    def export(self) -> None:
        raw, options = overlay.raw_of(self.layer), self._options()
        if path := self._ask_for_file("Export the settings", raw, f"{self.layer.name}.toml", "Job file (*.toml)"):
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
