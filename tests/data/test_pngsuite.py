"""PngSuite, against a decoder that follows the PNG specification and shares nothing with Pillow."""

import struct
import zlib
from collections import defaultdict

import numpy as np

from dsrf.data import load_data

ADAM7 = [(0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)]


def unfilter(kind, line, above, step):
    for at in range(len(line)):
        left, up, corner = (line[at - step], above[at], above[at - step]) if at >= step else (0, above[at], 0)
        if kind == 4:
            guess = sorted((abs(left + up - corner - near), rank, near) for rank, near in enumerate((left, up, corner)))
            line[at] = (line[at] + guess[0][2]) % 256
        else:
            line[at] = (line[at] + (0, left, up, (left + up) // 2)[kind]) % 256
    return line


def on_white(content):
    chunks, at = defaultdict(bytes), 8
    while at < len(content):
        length, name = struct.unpack_from(">I4s", content, at)
        chunks[name] += content[at + 8 : at + 8 + length]
        at += 12 + length
    width, height, depth, colour, _, _, interlaced = struct.unpack(">IIBBBBB", chunks[b"IHDR"])
    channels = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}[colour]
    samples, stream = np.zeros((height, width, channels), int), bytearray(zlib.decompress(chunks[b"IDAT"]))
    for x, y, across, down in ADAM7 if interlaced else [(0, 0, 1, 1)]:
        part = samples[y::down, x::across]
        bits = part.shape[1] * channels * depth
        above = bytes(length := (bits + 7) // 8)
        for row in part if bits else ():
            above = unfilter(stream[0], stream[1 : 1 + length], above, max(1, channels * depth // 8))
            del stream[: 1 + length]
            digits = np.unpackbits(np.frombuffer(above, np.uint8))[:bits].reshape(-1, channels, depth)
            row[:] = digits @ (1 << np.arange(depth)[::-1])
    values, alpha = samples / (2**depth - 1), 1
    if colour == 3:
        values = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)[samples[..., 0]] / 255
        alpha = np.frombuffer(chunks[b"tRNS"].ljust(256, b"\xff"), np.uint8)[samples] / 255
    elif colour in (4, 6):
        values, alpha = values[..., :-1], values[..., -1:]
    elif chunks[b"tRNS"]:
        alpha = (samples != np.frombuffer(chunks[b"tRNS"], ">u2")).any(axis=2, keepdims=True)
    return 255 * (values * alpha + 1 - alpha), depth


def test_every_file_loads_to_the_right_pixels(shared_data):
    paths = sorted((shared_data / "images" / "pngsuite").glob("*.png"))
    assert len(paths) > 150
    for path in paths:
        expected, depth = on_white(path.read_bytes())
        row = load_data(path)[0]
        assert row.shape == expected.shape, path.name
        # Pillow keeps the high byte of 16-bit colour and alpha, where the specification would round.
        assert np.abs(row - expected).max() <= (2 if depth == 16 else 0.51), path.name
    assert len(load_data(paths[0].parent)) == len(paths)
