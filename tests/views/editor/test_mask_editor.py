import asyncio
import http.client
import os
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from matplotlib.path import Path
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import dndx
from dndx.pipeline.truth.masks import open_editor
from dndx.store.masks import read_mask
from dndx.views.editor.edits import EditedMask, Edits
from tests.views import known


def test_a_stroke_fills_its_polygon_and_history_runs_both_ways():
    rng, edited = np.random.default_rng(0), EditedMask(*np.zeros((2, 60, 80), bool))
    centres = np.indices(edited.mask.shape).reshape(2, -1).T + 0.5
    triangle = np.array([[-20.0, 10], [50, 30], [20, 110]])
    edited.paint(triangle, "Draw")
    assert 0 < np.mean(edited.mask.ravel() != Path(triangle).contains_points(centres)) < 0.03
    states = [np.zeros_like(edited.planes), edited.planes.copy()]
    for mode in ("Erase", "Lift", "Draw", "Erase"):
        edited.paint(rng.uniform(-10, 90, (6, 2)), mode)
        states.append(edited.planes.copy())
    assert edited.lifted.any()
    assert not (edited.lifted & edited.mask).any()
    edited.paint(triangle + 500, "Draw")  # beside the frame, and so no step
    edited.clear()
    assert not edited.planes.any()
    for state in states[::-1]:
        edited.undo()
        np.testing.assert_array_equal(edited.planes, state)
    assert edited.is_saved
    edited.redo()
    np.testing.assert_array_equal(edited.planes, states[1])
    edited.clear()
    assert not edited.undone


def test_edits_survive_a_change_of_pair_and_only_they_are_saved(store):
    first, second = (known.add_pair(store, size=(8, 8), scene=scene) for scene in "ab")
    edits = Edits(store)
    edits.of(first).paint(np.array([[0, 0], [0, 9], [9, 9], [9, 0]]), "Draw")
    edits.of(second)
    edits.save()
    assert edits.saved == ["a/noisy"]
    assert read_mask(store, first).all()
    assert len(store.entries("masks")) == 1


def test_a_mask_drawn_in_the_browser_is_found_in_the_store(store, page):
    expect = pytest.importorskip("playwright.sync_api").expect
    name, requests = "<img src=x>$$y$$", []
    # Upright it is 600 wide and 400 high, and the sensor's first row is its right edge.
    noisy = known.add_pair(store, size=(600, 400), orientation=6, scene=name)
    page.on("request", lambda request: requests.append(request.url))
    status = page.get_by_text("Your mask covers")

    def drag(*corners):
        """Through points on the upright picture, as x and y."""
        before, panel = status.inner_text(), page.locator(".bk-Figure").last.bounding_box()
        x, y, width, height = page.evaluate(
            """() => { const plot = Bokeh.documents[0].get_model_by_name("picture")
                       const x = plot.x_range, y = plot.y_range
                       return [x.start, -y.end, x.end - x.start, y.end - y.start] }"""
        )
        assert panel["width"] / width == pytest.approx(panel["height"] / height, rel=0.01)
        on_screen = (np.array(corners) - (x, y)) * panel["width"] / width + (panel["x"], panel["y"])
        page.mouse.move(*on_screen[0])
        page.mouse.down()
        for point in on_screen[1:]:
            page.mouse.move(*point, steps=2)
        page.mouse.up()
        expect(status).not_to_have_text(before)

    def wait_for(condition):
        page.wait_for_function(
            f"""() => {{ const plot = Bokeh.documents[0].get_model_by_name("residual")
                         return {condition} }}"""
        )

    with open_editor(store) as editor:
        page.goto(editor.address)
        expect(status).to_have_text("Your mask covers 0.00% of the frame.")
        across, down = (f"(plot.{axis}_range.end - plot.{axis}_range.start)" for axis in "xy")
        wait_for(f"Math.abs({across} / {down} - plot.inner_width / plot.inner_height) < 0.002")
        drag((100, 100), (300, 100), (300, 200), (100, 200))
        drag((400, 300), (500, 300), (500, 380))
        before = status.inner_text()
        page.keyboard.press("Control+z")
        expect(status).not_to_have_text(before)
        page.get_by_role("button", name="Erase").click()
        page.get_by_role("button", name="Box").click()
        wait_for("plot.toolbar.active_drag.type == 'BoxSelectTool'")
        drag((250, 50), (350, 250))
        page.keyboard.press("i")
        expect(page.get_by_role("button", name="Lift")).to_have_class(re.compile("bk-active"))
        drag((400, 40), (560, 120))
        expect(status).to_contain_text("It lifts the automatic mask on 5.")
        expect(status).to_contain_text(f"Not saved yet: {name}/noisy")
        assert not read_mask(store, noisy).any()
        page.get_by_role("button", name="Save and quit").click()
        assert editor.ended.wait(120)
    rows, columns = np.nonzero(read_mask(store, noisy))
    found = 2 * np.array([rows.min(), rows.max() + 1, columns.min(), columns.max() + 1])
    assert found == pytest.approx([350, 500, 100, 200], abs=6)
    assert len(rows) > 0.97 * (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    rows, columns = np.nonzero(read_mask(store, noisy, "lifted"))
    found = 2 * np.array([rows.min(), rows.max() + 1, columns.min(), columns.max() + 1])
    assert found == pytest.approx([40, 200, 40, 120], abs=6)
    origin = f"http://{urlsplit(editor.address).netloc}/"
    assert all(url.startswith((origin, "data:", "blob:")) for url in requests)


def test_only_its_own_page_on_loopback_reaches_the_editor(store):
    known.add_pair(store, size=(8, 8))
    with open_editor(store) as editor:
        url = urlsplit(editor.address)
        listening = psutil.Process().net_connections()
        assert {c.laddr.ip for c in listening if c.laddr.port == url.port} == {"127.0.0.1"}

        def fetch(method, path):
            connection = http.client.HTTPConnection("127.0.0.1", url.port)
            connection.request(method, path)
            response = connection.getresponse()
            content = response.read().decode()
            connection.close()
            return response.status, content

        async def connect(origin):
            request = HTTPRequest(f"ws://{url.netloc}{url.path}ws", headers={"Origin": origin})
            socket = await websocket_connect(request, subprotocols=["bokeh", token])
            greeting = await socket.read_message()
            socket.close()
            return greeting

        assert [fetch("GET", path)[0] for path in ("/", "/ws", "/guess/")] == [404] * 3
        assert fetch("POST", url.path)[0] == 405
        token = re.search(r'"token":\s*"([^"]+)"', fetch("GET", url.path)[1])[1]
        assert "ACK" in asyncio.run(connect(f"http://{url.netloc}"))
        for origin in ("http://elsewhere.invalid", "http://127.0.0.1:1", "null"):
            with pytest.raises(HTTPClientError, match="403"):
                asyncio.run(connect(origin))
        with pytest.raises(dndx.DndxError, match="cannot listen on port"):
            dndx.edit_mask(store, port=url.port, browser=False)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_the_command_prints_its_address_and_ends_cleanly_on_ctrl_c(store):
    with pytest.raises(dndx.DndxError, match="no pairs to mask yet"):
        dndx.edit_mask(store, browser=False)
    known.add_pair(store, size=(8, 8))
    # A shell's background job inherits SIGINT as ignored.
    start = "import signal; signal.signal(2, signal.default_int_handler); import dndx.cli.app as a"
    command = [sys.executable, "-c", f"{start}; a.main()", "mask", str(store), "--no-browser"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        first = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120) == ("No mask changed.\n", "")
    assert "http://127.0.0.1:" in first
    assert process.returncode == 0
