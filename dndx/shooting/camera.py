"""A camera on USB or PTP/IP, driven through libgphoto2."""

import logging
import os
import posixpath
import re
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from dndx.errors import DndxError, UsageError
from dndx.sources.folder import RAW_SUFFIXES

logger = logging.getLogger(__name__)

_OVER_WIFI = "PTP/IP Camera"
_SECONDS_BUSY = 5  # for which a busy camera is asked again
_SECONDS_TO_SETTLE = 3  # until it shows a new setting, or offers a frame's raw file
_PAUSE = 0.1
_IN_MEMORY = re.compile(r"capt\w*\d+\.\w+")  # libgphoto2's name for a frame that is on no card
_TOLD = (
    "iso",
    "autoiso",
    "isoauto",
    "expprogram",
    "autoexposuremode",
    "imageformat",
    "imagequality",
)
_GO_ON = "The frames taken so far are kept, and the same command goes on from there."


class Photograph(NamedTuple):
    """A file in the camera."""

    folder: str
    name: str

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1].lower()


@contextmanager
def connected(port: str | None, model: str | None) -> Iterator["Camera"]:
    """The camera gets its ISO and time back at the end, however that comes."""
    camera = Camera(port, model)
    try:
        yield camera
    finally:
        camera.close()


class Camera:
    def __init__(self, port: str | None, model: str | None) -> None:
        try:
            import gphoto2
        except ImportError:
            raise DndxError("To drive a camera, install dndx with its `camera` extra.") from None
        self._gp: Any = gphoto2
        self._camera = self._gp.Camera()
        self._before: dict[str, str] = {}
        self._address(port, model or (_OVER_WIFI if port and port.startswith("ptpip") else None))
        try:
            self._camera.init()
        except self._gp.GPhoto2Error as error:
            raise DndxError(
                f"No camera answers{f' at {port}' if port else ''} ({error.string}). Connect it, "
                "switch it on, and close other programs that use it, such as a file manager."
            ) from None
        self._config = self._call(self._camera.get_config)
        # Nikon's first list cannot tell its shortest times apart.
        self.time_setting = "shutterspeed2" if self.choices("shutterspeed2") else "shutterspeed"

    def settings(self) -> dict[str, str]:
        """Those that the camera has, of the ones that can hinder a shoot."""
        self._config = self._call(self._camera.get_config)
        widgets = {name: self._widget(name) for name in _TOLD}
        return {name: str(each.get_value()) for name, each in widgets.items() if each is not None}

    def choices(self, name: str) -> list[str]:
        widget = self._widget(name)
        lists = self._gp.GP_WIDGET_RADIO, self._gp.GP_WIDGET_MENU
        if widget is None or widget.get_type() not in lists:
            return []
        return [str(choice) for choice in widget.get_choices()]

    def set(self, name: str, choice: str) -> None:
        """Raises unless the camera shows it afterwards: some take another value without a word."""
        widget = self._call(self._camera.get_single_config, name)
        if widget.get_value() == choice:
            return
        self._before.setdefault(name, widget.get_value())
        widget.set_value(choice)
        self._call(self._camera.set_single_config, name, widget, doing=f"set {name} to {choice}")
        deadline = time.monotonic() + _SECONDS_TO_SETTLE
        while (shown := self._call(self._camera.get_single_config, name).get_value()) != choice:
            if time.monotonic() > deadline:
                raise DndxError(
                    f"The camera was told to set {name} to {choice}, and shows {shown}. Check that "
                    f"its mode is M and that no dial holds this setting. {_GO_ON}"
                )
            time.sleep(_PAUSE)

    def capture(self) -> Photograph:
        """The raw file of a new frame. With raw and JPEG, either may come first."""
        path = self._call(self._camera.capture, self._gp.GP_CAPTURE_IMAGE, doing="take a frame")
        found = Photograph(path.folder, path.name)
        deadline = time.monotonic() + _SECONDS_TO_SETTLE
        while found.suffix not in RAW_SUFFIXES:
            self.release(found)
            kind = None
            while kind != self._gp.GP_EVENT_FILE_ADDED:
                if time.monotonic() > deadline:
                    raise DndxError(f"The camera gave only {found.name}. Set it to record raw.")
                kind, path = self._call(self._camera.wait_for_event, int(1000 * _PAUSE))
            found = Photograph(path.folder, path.name)
        return found

    def download(self, photograph: Photograph) -> bytes:
        arguments = *photograph, self._gp.GP_FILE_TYPE_NORMAL
        file = self._call(self._camera.file_get, *arguments, doing=f"send {photograph.name}")
        return bytes(file.get_data_and_size())

    def release(self, photograph: Photograph) -> None:
        """Free the camera's memory of a frame. One on its card stays there."""
        if _IN_MEMORY.fullmatch(photograph.name):
            with suppress(DndxError):
                self._call(self._camera.file_delete, *photograph)

    def close(self) -> None:
        before, self._before = self._before, {}
        try:
            for name, choice in before.items():
                self.set(name, choice)
        except DndxError:
            settings = " and ".join(f"{name} {choice}" for name, choice in before.items())
            logger.info("The camera could not be set back to %s.", settings)
        with _keeping_stdin(), suppress(self._gp.GPhoto2Error):
            self._camera.exit()

    def _address(self, port: str | None, model: str | None) -> None:
        gp = self._gp
        try:
            if model:
                (models := gp.CameraAbilitiesList()).load()
                self._camera.set_abilities(models[models.lookup_model(model)])
            if port:
                (ports := gp.PortInfoList()).load()
                self._camera.set_port_info(ports[ports.lookup_path(port)])
        except gp.GPhoto2Error as error:
            is_port = error.code in (gp.GP_ERROR_UNKNOWN_PORT, gp.GP_ERROR_BAD_PARAMETERS)
            named = f"port {port!r}" if is_port else f"model {model!r}"
            raise UsageError(
                f"libgphoto2 does not know the {named}. Give it as `gphoto2 --auto-detect` spells "
                "it, or a port such as ptpip:HOST."
            ) from None

    def _widget(self, name: str) -> Any:
        try:
            return self._config.get_child_by_name(name)
        except self._gp.GPhoto2Error:
            return None

    def _call(self, function: Callable[..., Any], *args: Any, doing: str = "answer") -> Any:
        deadline = time.monotonic() + _SECONDS_BUSY
        while True:
            try:
                with _finishing():
                    return function(*args)
            except self._gp.GPhoto2Error as error:
                is_busy = error.code == self._gp.GP_ERROR_CAMERA_BUSY
                if is_busy and time.monotonic() < deadline:
                    time.sleep(_PAUSE)
                    continue
                remedy = "Check its cable or network, its battery and its card"
                if is_busy:
                    remedy = "It is busy: leave its menus and playback, and focus by hand"
                raise DndxError(
                    f"The camera did not {doing} ({error.string}). {remedy}. {_GO_ON}"
                ) from None


@contextmanager
def _finishing() -> Iterator[None]:
    """Ctrl-C waits, as an exchange that it cut would leave the camera deaf to the next."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _keeping_stdin() -> Iterator[None]:
    """libgphoto2 2.5.34 closes descriptor 0 along with a PTP/IP connection.

    Another thread may open a file on it at once, which `dup2` would close, so that is waited for.
    """
    with os.fdopen(os.dup(0), "rb") as stdin:
        yield
        deadline = time.monotonic() + _SECONDS_TO_SETTLE
        while (lowest := os.dup(stdin.fileno())) != 0:
            os.close(lowest)
            with suppress(OSError):
                if time.monotonic() > deadline or os.path.sameopenfile(0, stdin.fileno()):
                    return
            time.sleep(0.001)
        os.set_inheritable(0, True)
