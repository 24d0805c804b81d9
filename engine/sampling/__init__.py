"""Samplers, constructions and matched moments. A new sampler is a file here, a line below, and a `SamplerName`."""

from engine.sampling.base import Sampler
from engine.sampling.digital_nets import FAURE, HALTON
from engine.sampling.pseudo import PSEUDO
from engine.sampling.sobol import SOBOL
from engine.sampling.stratified import LATIN_HYPERCUBE, STRATIFIED
from engine.spec.method import SamplerName

SAMPLERS: dict[SamplerName, Sampler] = {
    "pseudo": PSEUDO,
    "sobol": SOBOL,
    "halton": HALTON,
    "faure": FAURE,
    "stratified": STRATIFIED,
    "latin_hypercube": LATIN_HYPERCUBE,
}
