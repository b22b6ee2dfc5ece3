"""The options of `options.OPTIONS` as a form: the few that everyone needs, and the rest folded away."""

from __future__ import annotations

import math
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QSlider,
    QToolButton,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from ..errors import SettingsError
from ..io.metadata import Metadata
from ..settings import Regularizers, Settings
from ..vocabulary.options import OPTIONS, Option
from ..vocabulary.wording import in_a_form, label

#: Those that a file can state.
STATED = ("na", "wavelength_nm", "pixel_size_nm", "offset")
IN_VIEW = (*STATED, "method", "calibration", "movie", "volume", "pattern_axis", "layout", "xi", "epsilon")
#: The powers of ten between which the sliders run, and their steps to each.
RANGES, STEPS = {"xi": (-7, -1), "epsilon": (-3, 0)}, 10
_SWITCH = {"yes": True, "no": False}
_UNSET = {
    **dict.fromkeys(STATED, ""),
    **dict.fromkeys(("pattern_axis", "axes", "dataset", "z_step_nm", "refractive_index"), "as the file says"),
    **dict.fromkeys(("psf", "illumination_psf"), "an ideal one"),
    **dict.fromkeys(("frames", "patterns_per_image", "region", "threads"), "all"),
    "excitation_nm": "the file's, or the wavelength",
    "illumination_na": "the NA",
    "psf_pixel_size_nm": "as its file says",
    "layout": "as the frames show",
    "window_step": "one whole image",
    **dict.fromkeys(("volume", "movie", "even_bleaching"), "no"),
    "join": "if they belong together",
    "device": "the current one",
    "memory_limit": "what is free",
}
#: Those that need more than their name to be understood.
_MEANINGS = {"xi": "smoothing (xi)", "epsilon": "shading (epsilon)", "offset": "offset (dark level)"}


def _default(option: Option) -> str:
    """What holds while the field is left alone."""
    value = getattr(Settings(), option.name, None)
    if option.name in _UNSET or value in (None, ()):
        return _UNSET.get(option.name, "automatic" if option.name in vars(Regularizers()) else "none")
    return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value)


class Form(QWidget):
    #: With the option's name.
    changed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {
            name: self._field(option) for name, option in OPTIONS.items() if name not in ("report", "roi")
        }
        self.origins, self.sliders = {name: QLabel() for name in STATED}, {name: self._slider(name) for name in RANGES}
        self.browsers = {name: self._browser(name) for name in self.fields if OPTIONS[name].is_path}
        #: The texts that were not typed, and where each came from.
        self._from_file: dict[str, str] = {}
        self._origins: dict[str, str] = {}
        column, self._rows = QVBoxLayout(self), QFormLayout()
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(self._rows)
        for name in IN_VIEW:
            row = QHBoxLayout()
            row.addWidget(self.fields[name], 2)
            if beside := self.origins.get(name) or self.sliders.get(name):
                row.addWidget(beside, 3)
            if name in self.browsers:
                row.insertWidget(1, self.browsers[name])
            self._rows.addRow(_MEANINGS.get(name, label(OPTIONS[name])), row)
        for origin in self.origins.values():
            origin.setWordWrap(True)
            origin.setTextFormat(Qt.TextFormat.PlainText)
        self.more, folded = QCollapsible("More options"), QWidget()
        rest, group = QFormLayout(folded), None
        rest.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapLongRows)  # or they would widen the whole panel
        for name in (name for name in self.fields if name not in IN_VIEW):
            if group != (group := OPTIONS[name].group):
                rest.addRow(QLabel(f"<b>{group}</b>"))
            row = QHBoxLayout()
            for widget in filter(None, (self.fields[name], self.browsers.get(name))):
                row.addWidget(widget)
            rest.addRow(label(OPTIONS[name]), row)
        self.more.addWidget(folded)
        column.addWidget(self.more)
        self.ask_for_axis(False)

    def _field(self, option: Option) -> Any:
        field: Any
        if option.kind is bool or option.choices:
            field, words = QComboBox(), [f"{_default(option)} (default)", *(option.choices or _SWITCH)]
            field.addItems(
                sorted(option.choices, key=lambda each: each != "auto") if option.name == "method" else words
            )
            field.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            field.currentTextChanged.connect(lambda _: self.changed.emit(option.name))
        else:
            field = QLineEdit()
            field.setPlaceholderText(_default(option))
            field.editingFinished.connect(lambda: self._edited(option.name))
        field.setToolTip(in_a_form(option.help))
        return field

    def _browser(self, name: str) -> QToolButton:
        def browse() -> None:
            if path := QFileDialog.getOpenFileName(self, f"Choose the {label(OPTIONS[name])}")[0]:
                self.set(name, path)

        button = QToolButton()
        button.setText("Browse")
        button.clicked.connect(lambda: browse())
        return button

    def _slider(self, name: str) -> QSlider:
        slider = QSlider(Qt.Orientation.Horizontal)
        slider.setRange(*(STEPS * each for each in RANGES[name]))
        slider.valueChanged.connect(lambda step: self.set(name, f"{10 ** (step / STEPS):.3g}"))
        return slider

    def _edited(self, name: str) -> None:
        if name in self.origins:
            text = self.fields[name].text().strip()
            stated = name in self._from_file and text in ("", self._from_file[name])
            self.origins[name].setText(
                f"from {self._origins[name]}" if stated else "typed" if text else "not in the file"
            )
        self.changed.emit(name)

    def set(self, name: str, value: object) -> None:
        """As if it had been typed."""
        if isinstance(field := self.fields[name], QComboBox):
            field.setCurrentText(str(value))
        else:
            field.setText(str(value))
            self._edited(name)

    def typed(self) -> dict[str, str]:
        texts = {
            name: (each.currentText() if isinstance(each, QComboBox) else each.text()).strip()
            for name, each in self.fields.items()
        }
        return {
            name: text
            for name, text in texts.items()
            if text not in ("", self._from_file.get(name)) and not text.endswith("(default)")
        }

    def fill(self, stated: Metadata, more: dict[str, Any], origins: dict[str, str]) -> None:
        """What the last file stated goes. What was typed stays, unless this one states it.

        `more` is known of the frames though the file does not state it, and `origins` say from where.
        """
        before, self._from_file, self._origins = self._from_file, {}, dict.fromkeys(STATED, stated.origin) | origins
        for name in STATED:
            values = value if isinstance(value := more.get(name, getattr(stated, name)), tuple) else (value,)
            if values and all(values):
                self._from_file[name] = ",".join(f"{each:.7g}" for each in values)
            typed = self.fields[name].text()
            self.set(name, self._from_file.get(name, "" if typed == before.get(name) else typed))

    def ask_for_axis(self, asked: bool) -> None:
        for name in ("pattern_axis", "layout"):
            self._rows.setRowVisible(IN_VIEW.index(name), asked or bool(self.fields[name].text()))

    def show_chosen(self, name: str, value: float | None, tunable: bool) -> None:
        """Where an automatic regularizer came out."""
        self.fields[name].setPlaceholderText(f"{value:.3g}" if value and tunable else "automatic")
        slider = self.sliders[name]
        slider.setEnabled(tunable)
        slider.setToolTip("" if tunable else "This method has none. Choose refined or pe-sims-pr to tune by eye.")
        if value and not slider.isSliderDown():
            slider.blockSignals(True)
            slider.setValue(round(STEPS * math.log10(value)))
            slider.blockSignals(False)

    def options(self) -> dict[str, Any]:
        """Those that are set. What the file states is left to the file."""
        options = {}
        for name, text in self.typed().items():
            option = OPTIONS[name]
            try:
                options[name] = _SWITCH[text] if option.kind is bool else option.kind(text)
            except ValueError:
                kind = "a whole number" if option.kind is int else "a number, with a point for decimals"
                raise SettingsError(f"{label(option)} is {text!r}; give {kind}") from None
        return options
