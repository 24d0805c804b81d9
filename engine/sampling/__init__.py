"""Samplers, constructions and matched moments. A new sampler is a file here, a line below, and a `SamplerName`."""

from requote.engine.sampling.base import Sampler
from requote.engine.sampling.digital_nets import FAURE, HALTON
from requote.engine.sampling.pseudo import PSEUDO
from requote.engine.sampling.sobol import SOBOL
from requote.engine.sampling.stratified import LATIN_HYPERCUBE, STRATIFIED
from requote.engine.spec.method import SamplerName

SAMPLERS: dict[SamplerName, Sampler] = {
    "pseudo": PSEUDO,
    "sobol": SOBOL,
    "halton": HALTON,
    "faure": FAURE,
    "stratified": STRATIFIED,
    "latin_hypercube": LATIN_HYPERCUBE,
}
