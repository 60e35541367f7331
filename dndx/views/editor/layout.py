"""The editor's page: two panels that zoom and pan together, and the buttons and keys."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh import events, layouts, models
from bokeh.models import widgets
from bokeh.plotting import figure

from dndx.kernels.types import Array
from dndx.views.editor.edits import MODES
from dndx.views.rendering import FLAG_COLOURS, LEFT_OUT, LIFTED, RESIDUAL_COLOURS, RESIDUAL_LIMIT

# Bottom to top. The backdrops show the whole frame coarsely, for when the view moves on.
_LAYERS = (
    ("picture backdrop", "picture", "automatic", "user"),
    ("residual backdrop", "residual", "covered", "user"),
)
_MASKS = ("automatic", "covered", "user")
_SIDES = ("inner_height", "inner_width")
_EMPTY: dict[str, list[Any]] = {name: [] for name in ("image", "x", "y", "dw", "dh")}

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
    if ("dei".includes(key)) mode.active = "dei".indexOf(key)
    if ("lbp".includes(key)) tool.active = "lbp".indexOf(key)
    if (key == "f") picture.active = 1 - picture.active
    if (key == "m") masks.active = !masks.active
  }
})
"""


class Canvas:
    """Bokeh's y points up, so a row is at minus its number."""

    def __init__(self, on_outline: Callable[[Array], None], on_move: Callable[[], None]) -> None:
        self._x: Any = models.Range1d(start=0, end=1)
        self._y: Any = models.Range1d(start=-1, end=0)
        self._on_outline = on_outline
        self._sources = {n: models.ColumnDataSource(dict(_EMPTY)) for row in _LAYERS for n in row}
        self._masks: list[Any] = []
        self._frame, self._fitted = np.ones(2), self.corners
        self.size = np.array([700, 700])  # of a panel, until the browser has laid the page out
        self.panels = [self._panel(names) for names in _LAYERS]
        for panel in self.panels:
            panel.on_event(events.SelectionGeometry, self._drawn)
        for side in ("start", "end"):
            self._x.on_change(side, lambda attr, old, new: on_move())
            self._y.on_change(side, lambda attr, old, new: on_move())
        for side in _SIDES:
            self.panels[0].on_change(side, self._resized)

    @property
    def corners(self) -> Array:
        return np.array([[-self._y.end, self._x.start], [-self._y.start, self._x.end]], float)

    def fit(self, frame: tuple[int, int] | None = None) -> None:
        """Show the whole frame, with square pixels."""
        self._frame = np.array(frame or self._frame)
        self._look(self._frame / 2, 1.02 * (self._frame / self.size).max())
        self._fitted = self.corners

    def show(self, layer: str, rgba: Array, corners: Array) -> None:
        (top, left), (height, width) = corners[0].tolist(), np.ptp(corners, axis=0).tolist()
        image = np.ascontiguousarray(rgba).view(np.uint32)[..., 0]
        place = {"x": [left], "y": [-top], "dw": [width], "dh": [height]}
        self._sources[layer].data = {"image": [image], **place}

    def show_masks(self, visible: bool) -> None:
        for renderer in self._masks:
            renderer.visible = visible

    def use_tool(self, number: int) -> None:
        """Lasso, box or pan."""
        for panel in self.panels:
            panel.toolbar.active_drag = panel.tools[number]

    def _drawn(self, event: Any) -> None:
        if event.final:
            self._on_outline(_outline(event.geometry))

    def _resized(self, attr: str, old: Any, new: int) -> None:
        scale = np.ptp(self.corners[:, 1]) / self.size[1]
        self.size[_SIDES.index(attr)] = max(new, 1)
        if np.allclose(self.corners, self._fitted):
            self.fit()
        else:
            self._look(self.corners.mean(axis=0), scale)

    def _look(self, centre: Array, scale: float) -> None:
        """`scale` is in sensor pixels a pixel of the screen."""
        (top, left), (bottom, right) = centre + np.outer([-0.5, 0.5], self.size * scale)
        self._x.update(start=left, end=right)
        self._y.update(start=-bottom, end=-top)

    def _panel(self, layers: tuple[str, ...]) -> Any:
        zoom = models.WheelZoomTool(maintain_focus=False)
        lasso = models.LassoSelectTool(renderers=[], continuous=False)
        panel: Any = figure(
            name=layers[1],
            x_range=self._x,
            y_range=self._y,
            tools=[lasso, models.BoxSelectTool(renderers=[]), models.PanTool(), zoom],
            active_drag=lasso,
            active_scroll=zoom,
            toolbar_location=None,
            x_axis_type=None,
            y_axis_type=None,
            min_border=0,
            sizing_mode="stretch_both",
            background_fill_color="#2b3038",
            margin=3,
        )
        for name in layers:
            corner = {"origin": "top_left", "anchor": "top_left"}
            renderer = panel.image_rgba(*_EMPTY, source=self._sources[name], **corner)
            if name in _MASKS:
                self._masks.append(renderer)
        return panel


def _outline(shape: dict[str, Any]) -> Array:
    if shape["type"] == "rect":
        x = [shape[name] for name in ("x0", "x1", "x1", "x0")]
        y = [shape[name] for name in ("y0", "y0", "y1", "y1")]
    else:
        x, y = shape["x"], shape["y"]
    return np.column_stack([np.negative(y), x])


class Controls:
    def __init__(self, pairs: Sequence[str]) -> None:
        options: list[Any] = [(str(number), label) for number, label in enumerate(pairs)]
        self.pair = widgets.Select(options=options, value="0", max_width=340)
        self.mode = widgets.RadioButtonGroup(labels=list(MODES), active=0)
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

    flags = "".join(key(colour) + name for name, colour in FLAG_COLOURS.items())
    ramp = key(f"linear-gradient(90deg, {', '.join(RESIDUAL_COLOURS)})", 90)
    return (
        f"<b>Picture</b>{flags}{key(LIFTED)}lifted. The wheel zooms.",
        f"<b>Smoothed residual</b>{ramp}±{RESIDUAL_LIMIT} σ{key(LEFT_OUT)}left out already. "
        "Mask what stands out, and lift what was wrongly taken to have moved.",
    )
