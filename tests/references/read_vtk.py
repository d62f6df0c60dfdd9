"""Reading VTK's XML files with the standard library."""

import base64
from xml.etree import ElementTree

import numpy as np


def read_steps(path):
    """The grids of a .pvd file, by time."""
    steps = ElementTree.parse(path).iter("DataSet")
    return {
        float(step.get("timestep")): read_grid(path.parent / step.get("file")) for step in steps
    }


def read_grid(path):
    """The arrays of a .pvtu file, joined over its pieces, and each cell's nodes as `cells`."""
    index = ElementTree.parse(path)
    pieces = [_read_piece(path.parent / piece.get("Source")) for piece in index.iter("Piece")]
    names = [array.get("Name") for array in index.find(".//PPointData")] + ["points", "cells"]
    return {name: np.concatenate([piece[name] for piece in pieces if piece]) for name in names}


def _read_piece(path):
    piece, arrays = ElementTree.parse(path).find(".//Piece"), {}
    if piece.get("NumberOfCells") == "0":
        return None
    for array in piece.iter("DataArray"):
        data = base64.b64decode(array.text)
        assert np.frombuffer(data[:8], np.uint64) == len(data) - 8
        arrays[array.get("Name")] = np.frombuffer(data[8:], array.get("type").lower())
    points = arrays["points"].reshape(int(piece.get("NumberOfPoints")), 3)
    cells = np.split(arrays["connectivity"], arrays["offsets"][:-1])
    return arrays | {"points": points, "cells": points[np.array(cells)]}
