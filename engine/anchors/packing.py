"""A proxy as text. Every job keeps its anchors for a replay, so each loading takes one byte and most numbers four."""

import base64
import io
import zipfile
import zlib

import numpy as np

from requote.engine.anchors.proxy import Links, Observation, Place, Proxy, Terms, stacked
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.caches import cached_by_size

_BYTE = 127


def packed(proxy: Proxy) -> str:
    terms, links, file = proxy.terms, proxy.links, io.BytesIO()
    largest = np.abs(terms.loadings).max(1).astype(np.float64)
    loadings = np.round(_BYTE * terms.loadings / (largest[:, None] + TINY)).astype(np.int8)
    # An excess cancels a size's square, so those two must keep their digits.
    exact = proxy.scales, proxy.signs, proxy.units, proxy.sizes, proxy.pulls, links.excesses
    rough = terms.values, largest, links.divisors, proxy.missing, proxy.cold_ratios
    singles, indices = (each.astype(np.float32) for each in rough), (each.astype(np.int16) for each in links[:3])
    np.savez_compressed(file, *exact, *stacked(proxy.observations), *singles, *indices, loadings)
    return base64.b64encode(file.getvalue()).decode()


def read(text: str) -> Proxy | None:
    """None for what is damaged."""
    try:
        with np.load(io.BytesIO(base64.b64decode(text))) as file:
            scales, signs, units, sizes, pulls, excesses, places, values, errors, *rest, loadings = file.values()
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        return None
    derivatives, largest, divisors, missing, cold_ratios = (each.astype(np.float64) for each in rest[:5])
    figures, terms, directions = rest[5:]
    observed = zip(places, values, errors, strict=True)
    return Proxy(
        scales=scales,
        signs=signs,
        units=units,
        terms=Terms(derivatives, (loadings * largest[:, None] / _BYTE).astype(np.float32)),
        links=Links(figures, terms, directions, divisors, excesses),
        sizes=sizes,
        pulls=pulls,
        missing=missing,
        observations=tuple(Observation(Place(at[:-1], at[-1]), *own) for at, *own in observed),
        cold_ratios=cold_ratios,
    )


unpacked = cached_by_size(megabytes=64)(read)
