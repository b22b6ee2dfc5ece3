"""The options of `options.OPTIONS` as a form: the few that everyone needs, and the rest folded away."""

from __future__ import annotations

import math
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QLabel, QLineEdit, QSlider, QVBoxLayout, QWidget
from superqt import QCollapsible

from ..errors import SettingsError
from ..io.metadata import Metadata
from ..vocabulary.options import OPTIONS, Option

#: Those that a file can state.
STATED = ("na", "wavelength_nm", "pixel_size_nm", "offset")
IN_VIEW = (*STATED, "method", "pattern_axis", "xi", "epsilon")
#: The powers of ten between which the sliders run, and their steps to each.
RANGES, STEPS = {"xi": (-7, -1), "epsilon": (-3, 0)}, 10
_SWITCH = {"default": None, "yes": True, "no": False}


def _label(option: Option) -> str:
    words = option.flag[2:].replace("-", " ")
    return "NA" if words == "na" else words + " (nm)" * option.name.endswith("_nm")


class Form(QWidget):
    #: With the option's name.
    changed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {
            name: self._field(option) for name, option in OPTIONS.items() if name not in ("report", "layout")
        }
        self.origins, self.sliders = {name: QLabel() for name in STATED}, {name: self._slider(name) for name in RANGES}
        self._from_file: dict[str, str] = {}
        column, self._rows = QVBoxLayout(self), QFormLayout()
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(self._rows)
        for name in IN_VIEW:
            row = QHBoxLayout()
            row.addWidget(self.fields[name], 2)
            if beside := self.origins.get(name) or self.sliders.get(name):
                row.addWidget(beside, 3)
            self._rows.addRow(_label(OPTIONS[name]), row)
        for label in self.origins.values():
            label.setWordWrap(True)
            label.setTextFormat(Qt.TextFormat.PlainText)
        self.more, folded = QCollapsible("More options"), QWidget()
        rest, group = QFormLayout(folded), None
        for name in (name for name in self.fields if name not in IN_VIEW):
            if group != (group := OPTIONS[name].group):
                rest.addRow(QLabel(f"<b>{group}</b>"))
            rest.addRow(_label(OPTIONS[name]), self.fields[name])
        self.more.addWidget(folded)
        column.addWidget(self.more)
        self.ask_for_axis(False)

    def _field(self, option: Option) -> Any:
        field: Any
        if option.kind is bool or option.choices:
            field, words = QComboBox(), list(_SWITCH) if option.kind is bool else ["default", *option.choices]
            field.addItems(
                sorted(option.choices, key=lambda each: each != "auto") if option.name == "method" else words
            )
            field.currentTextChanged.connect(lambda _: self.changed.emit(option.name))
        else:
            field = QLineEdit()
            field.setPlaceholderText("automatic" if option.name in RANGES else "")
            field.editingFinished.connect(lambda: self._edited(option.name))
        field.setToolTip(f"{option.help} ({option.flag})")
        return field

    def _slider(self, name: str) -> QSlider:
        slider = QSlider(Qt.Orientation.Horizontal)
        slider.setRange(*(STEPS * each for each in RANGES[name]))
        slider.valueChanged.connect(lambda step: self.set(name, f"{10 ** (step / STEPS):.3g}"))
        return slider

    def _edited(self, name: str) -> None:
        if name in self.origins:
            text = self.fields[name].text().strip()
            stated = name in self._from_file and text in ("", self._from_file[name])
            self.origins[name].setText(self._origin if stated else "typed" if text else "not in the file")
        self.changed.emit(name)

    def set(self, name: str, value: object) -> None:
        """As if it had been typed."""
        if isinstance(field := self.fields[name], QComboBox):
            field.setCurrentText(str(value))
        else:
            field.setText(str(value))
            self._edited(name)

    def fill(self, stated: Metadata) -> None:
        """What the last file stated goes. What was typed stays, unless this one states it."""
        before, self._from_file, self._origin = self._from_file, {}, f"from {stated.origin}"
        for name in STATED:
            values = value if isinstance(value := getattr(stated, name), tuple) else (value,)
            if values and all(values):
                self._from_file[name] = ",".join(f"{each:.7g}" for each in values)
            typed = self.fields[name].text()
            self.set(name, self._from_file.get(name, "" if typed == before.get(name) else typed))

    def ask_for_axis(self, asked: bool) -> None:
        self._rows.setRowVisible(IN_VIEW.index("pattern_axis"), asked or bool(self.fields["pattern_axis"].text()))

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
        for name, field in self.fields.items():
            option, text = (
                OPTIONS[name],
                (field.currentText() if isinstance(field, QComboBox) else field.text()).strip(),
            )
            if text not in ("", "default", self._from_file.get(name)):
                try:
                    options[name] = _SWITCH[text] if option.kind is bool else option.kind(text)
                except ValueError:
                    kind = "a whole number" if option.kind is int else "a number, with a point for decimals"
                    raise SettingsError(f"{_label(option)} is {text!r}; give {kind}") from None
        return options
