"""The tables of the papers behind the engine, recomputed by the engine. Each paper's module defines `PAPER`."""

from requote.service.papers import ben_ameur, boyle, clewlow_carverhill, lidebrandt
from requote.service.papers.table import Paper

PAPERS: tuple[Paper, ...] = (clewlow_carverhill.PAPER, boyle.PAPER, lidebrandt.PAPER, ben_ameur.PAPER)
