"""A camera that speaks PTP/IP on loopback, for libgphoto2's generic driver."""

import contextlib
import socket
import struct
import threading
from struct import pack

QUALITY, TIME, MODE, ISO = 0x5004, 0x500D, 0x500E, 0x500F
TIMES = [2, 5, 10, 20, 40, 80, 166, 333, 666, 1250, 2500, 5000, 10000]  # tenths of a millisecond
DEVICE, STORAGES, STORAGE, HANDLES, ABOUT, GET = 0x1001, 0x1004, 0x1005, 0x1007, 0x1008, 0x1009
DELETE, CAPTURE, DESCRIBE, READ, SET = 0x100B, 0x100E, 0x1014, 0x1015, 0x1016
OPERATIONS = [DEVICE, 0x1002, 0x1003, STORAGES, STORAGE, HANDLES, ABOUT, GET]
OPERATIONS += [DELETE, CAPTURE, DESCRIBE, READ, SET]
OK, UNSUPPORTED, BUSY, INVALID_VALUE = 0x2001, 0x2005, 0x2019, 0x201C
DNG, CARD, OBJECT_ADDED, CAPTURE_COMPLETE = 0x3811, 0x10001, 0x4002, 0x400D


def text(words):
    return bytes([len(words) + 1]) + (words + "\0").encode("utf-16le") if words else b"\0"


def array(kind, values):
    return pack(f"<I{len(values)}{kind}", len(values), *values)


def receive(link):
    head = link.recv(8, socket.MSG_WAITALL)
    if len(head) < 8:
        raise ConnectionError
    size, kind = struct.unpack("<II", head)
    return kind, link.recv(size - 8, socket.MSG_WAITALL) if size > 8 else b""


def send(link, kind, body=b""):
    link.sendall(pack("<II", len(body) + 8, kind) + body)


class Camera:
    """`render(iso, seconds)` gives a frame's files by their suffixes.

    `before(operation)` may return a code to answer with, or raise ConnectionError to cut the link.
    """

    def __init__(self, render):
        self.render, self.before, self.card, self.events = render, lambda operation: None, {}, None
        self.shots = []
        isos = [100 * 2**n for n in range(8)]
        self.lists = {ISO: ("H", 4, [*isos, 65535]), TIME: ("I", 6, TIMES), MODE: ("H", 4, [1, 3])}
        self.values = {ISO: 400, TIME: 80, MODE: 1}

    def serve(self, link):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with link, contextlib.suppress(OSError):
            while True:
                kind, body = receive(link)
                if kind == 1:  # the link for commands opens
                    name = "emu\0".encode("utf-16le")
                    send(link, 2, pack("<I", 1) + bytes(16) + name + pack("<I", 0x10000))
                elif kind == 3:  # and that for events
                    self.events = link
                    send(link, 4)
                elif kind == 6:
                    self.request(link, body)

    def request(self, link, body):
        phase, operation, number = struct.unpack_from("<IHI", body)
        given, kind, known = b"", 0, len(self.card)
        while phase == 2 and kind != 12:
            kind, part = receive(link)
            given += part[4:] if kind in (10, 12) else b""
        code, data = self.before(operation), None
        if code is None:
            code, data = self.answer(operation, int.from_bytes(body[10:14], "little"), given)
        if data is not None:
            send(link, 9, pack("<IQ", number, len(data)))
            send(link, 12, pack("<I", number) + data)
        send(link, 7, pack("<HI", code, number))
        if operation == CAPTURE and code == OK:
            for handle in list(self.card)[known:]:
                send(self.events, 8, pack("<HII", OBJECT_ADDED, number, handle))
            send(self.events, 8, pack("<HII", CAPTURE_COMPLETE, number, number))

    def answer(self, operation, which, given):
        if operation == DEVICE:
            lists = OPERATIONS, [OBJECT_ADDED, CAPTURE_COMPLETE], list(self.lists), [DNG], [DNG]
            names = b"".join(map(text, ("Emu", "Loopback", "1", "1")))
            head = pack("<HIHBH", 100, 0, 0, 0, 0)
            return OK, head + b"".join(array("H", each) for each in lists) + names
        if operation in (STORAGES, HANDLES):
            return OK, array("I", [CARD] if operation == STORAGES else list(self.card))
        if operation == STORAGE:
            return OK, pack("<HHHQQI", 3, 2, 0, 1 << 32, 1 << 31, 1000) + text("card") * 2
        if operation == ABOUT:
            name, content = self.card[which]
            fields = pack("<IHHIHIIIIIIIHII", CARD, DNG, 0, len(content), *[0] * 11)
            return OK, fields + text(name) + text("20240101T120000") * 2 + text("")
        if operation == GET:
            return OK, self.card[which][1]
        if operation == DESCRIBE:
            (form, kind, listed), value = self.lists[which], self.values[which]
            head = pack(f"<HHB{form}{form}BH", which, kind, 1, value, value, 2, len(listed))
            return OK, head + pack(f"<{len(listed)}{form}", *listed)
        if operation == READ:
            return OK, pack("<" + self.lists[which][0], self.values[which])
        if operation == SET:
            if (value := int.from_bytes(given, "little")) not in self.lists[which][2]:
                return INVALID_VALUE, None
            self.values[which] = value
        elif operation == DELETE:
            del self.card[which]
        elif operation == CAPTURE:
            self.shots.append((self.values[ISO], self.values[TIME] / 1e4))
            for suffix, content in self.render(*self.shots[-1]).items():
                self.card[len(self.card) + 1] = f"IMG_{len(self.shots):04}{suffix}", content
        return OK if operation in OPERATIONS else UNSUPPORTED, None


@contextlib.contextmanager
def on_loopback(camera):
    """Gives the port as gphoto2 spells it."""

    def accept():
        with contextlib.suppress(OSError):
            while True:
                link = server.accept()[0]
                threading.Thread(target=camera.serve, args=(link,), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        port = server.getsockname()[1]
        yield f"ptpip:127.0.0.1:{port}:{port}"
