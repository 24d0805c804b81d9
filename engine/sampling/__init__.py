"""The samplers. A new one is a file here, a line below, and its name in `engine.spec.method`."""

from engine.samplers.base import Sampler
from engine.samplers.digital_nets import FAURE, HALTON
from engine.samplers.pseudo import PSEUDO
from engine.samplers.sobol import SOBOL
from engine.samplers.stratified import LATIN_HYPERCUBE, STRATIFIED
from engine.spec.method import SamplerName

SAMPLERS: dict[SamplerName, Sampler] = {
    "pseudo": PSEUDO,
    "sobol": SOBOL,
    "halton": HALTON,
    "faure": FAURE,
    "stratified": STRATIFIED,
    "latin_hypercube": LATIN_HYPERCUBE,
}
