"""The editor's buttons and keys, and where they stand on the page."""

from collections.abc import Callable, Sequence
from typing import Any

from bokeh import events, layouts, models
from bokeh.models import widgets

from dndx.views.colours import FLAG_COLOURS, LEFT_OUT, RESIDUAL_COLOURS, RESIDUAL_LIMIT

_ACTIONS = ("Undo", "Redo", "Clear", "Whole frame", "Save", "Save and quit")
_CHOSEN = ".bk-btn.bk-btn-default.bk-active { background: #2b3038; color: white; }"
_KEYS = """
document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase()
  if (event.ctrlKey || event.metaKey) {
    const button = buttons[{z: event.shiftKey ? "Redo" : "Undo", y: "Redo", s: "Save"}[key]]
    if (button) {
      event.preventDefault()
      button.tags = [performance.now()]
    }
  } else if (event.composedPath()[0].tagName != "SELECT") {
    if ("de".includes(key)) mode.active = "de".indexOf(key)
    if ("lbp".includes(key)) tool.active = "lbp".indexOf(key)
    if (key == "f") picture.active = 1 - picture.active
    if (key == "m") masks.active = !masks.active
  }
})
"""


class Controls:
    def __init__(self, pairs: Sequence[str]) -> None:
        options: list[Any] = [(str(number), label) for number, label in enumerate(pairs)]
        self.pair = widgets.Select(options=options, value="0", max_width=340)
        self.mode = widgets.RadioButtonGroup(labels=["Draw", "Erase"], active=0)
        self.tool = widgets.RadioButtonGroup(labels=["Lasso", "Box", "Pan"], active=0)
        self.picture = widgets.RadioButtonGroup(labels=["Noisy", "Truth"], active=0)
        for group in (self.mode, self.tool, self.picture):
            group.stylesheets = [_CHOSEN]
        self.masks = widgets.Checkbox(label="Show masks", active=True, align="center")
        self.buttons = {label: widgets.Button(label=label) for label in _ACTIONS}
        self.buttons["Save"].button_type = "primary"
        # It shows users' names, so it is neither HTML nor mathematics.
        self.status = widgets.Div(render_as_text=True, disable_math=True, align="center")

    def on_press(self, label: str, action: Callable[[], None]) -> None:
        self.buttons[label].on_click(lambda: action())
        self.buttons[label].on_change("tags", lambda attr, old, new: action())  # by its keys

    def lay_out(self, document: Any, panels: Sequence[Any]) -> None:
        undo, redo, clear, whole, save, leave = self.buttons.values()
        wide: dict[str, Any] = {"sizing_mode": "stretch_width", "styles": {"flex-wrap": "wrap"}}
        gap = models.Spacer(sizing_mode="stretch_width")
        editing = self.pair, self.mode, self.tool, undo, redo, clear
        viewing = self.picture, self.masks, whole
        captions = (widgets.Div(text=text, sizing_mode="stretch_width") for text in _captions())
        page = layouts.column(
            layouts.row(*editing, *viewing, gap, save, leave, **wide),
            layouts.row(*panels, sizing_mode="stretch_both"),
            layouts.row(*captions, sizing_mode="stretch_width"),
            layouts.row(self.status, min_height=30, **wide),
            sizing_mode="stretch_both",
        )
        document.title = "dndx mask"
        document.add_root(page)
        named = {n: getattr(self, n) for n in ("mode", "tool", "picture", "masks", "buttons")}
        document.js_on_event(events.DocumentReady, models.CustomJS(args=named, code=_KEYS))


def _captions() -> tuple[str, str]:
    def key(fill: str, width: int = 10) -> str:
        size = f"display: inline-block; width: {width}px; height: 10px"
        return f'<i style="{size}; margin: 0 4px 0 10px; background: {fill}"></i>'

    reasons = "".join(key(colour) + name for name, colour in FLAG_COLOURS.items())
    ramp = key(f"linear-gradient(90deg, {', '.join(RESIDUAL_COLOURS)})", 90)
    return (
        f"<b>Picture</b>{reasons}. The wheel zooms.",
        f"<b>Smoothed residual</b>{ramp}±{RESIDUAL_LIMIT} σ{key(LEFT_OUT)}left out already. "
        "Mask what stands out.",
    )
